"""A panel as a study for the driver. Folds hold whole units, whatever the clusters are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.crossfit.checks import leaks
from gkrls_causal.crossfit.checks.counts import nested_factors
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.groups import Levels, describe_factors, find_factors, hiding, measure_levels
from gkrls_causal.crossfit.options import Options
from gkrls_causal.crossfit.study import Study, plan_study
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, merged, note, warn
from gkrls_causal.inference.influence import Clustering, clustering
from gkrls_causal.inputs.adoption import groups_are_cohorts
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.options import check_integer, counted, listing
from gkrls_causal.inputs.panels import GROUP, TIME, Panel
from gkrls_causal.inputs.treatment import Arms, D
from gkrls_causal.inputs.wild import warn_of_wild_values


@dataclass(frozen=True, kw_only=True)
class PanelStudy(Study):
    panel: Panel
    whole: tuple[Role, ...]
    factors: Sequence[Levels] = ()
    """Those whose effects are removed by least squares, beside the units' and the periods'."""

    def split(self, repeat: int) -> Split:
        split = super().split(repeat)
        removed = {name for factor in self.factors for name in factor.columns}
        nested = nested_factors(split) if repeat == 0 and self.whole and not self.copies else []
        if nested := [name for name in nested if name not in removed]:
            warn(
                "factor_within_clusters",
                f"No level of {listing(nested)} is in more than one fold, because the folds hold whole "
                "clusters. Differences between levels that stay the same over time are still removed, but a "
                "trend of a level's own is not. Take the column out of X, or use clusters that are smaller "
                "than its levels.",
            )
        return split

    @property
    def held_together(self) -> tuple[Role, ...]:
        return self.whole

    @property
    def _removed(self) -> Sequence[Levels]:
        return self.factors

    def _holding(self, data: Dataset) -> Self:
        return replace(self, data=data, panel=replace(self.panel, data=data))

    @property
    def findings(self) -> tuple[Finding, ...]:
        return merged(super().findings, describe_panel(self.panel))


def describe_panel(panel: Panel) -> Iterator[Finding]:
    data, size = panel.data, len(panel.data.levels[panel.unit])
    periods = len(np.unique(panel.block[TIME])) if TIME in data.levels else 0
    words = counted(size, panel.unit.name) + (f" in {periods:,} periods" if periods else "")
    if periods and panel.unit != GROUP and data.n < size * periods:
        words += ", unbalanced"
    yield note("Rows", "panel", f"{words}.", n_units=size, n_periods=periods)
    if not data.schema.names:
        yield note("Method", "no_covariates", "No covariates.")


def cluster_roles(panel: Panel) -> tuple[Role, ...]:
    are_cohorts = _has_few_groups(panel) and groups_are_cohorts(panel)
    return panel.clusters or (() if are_cohorts else (panel.unit,))


def _has_few_groups(panel: Panel) -> bool:
    return panel.unit == GROUP and len(panel.data.levels[GROUP]) < thresholds.MANY_GROUPS


def check_panel(panel: Panel) -> None:
    """What every causal call checks of its columns."""
    roles = [Y, *panel.treatments]
    if panel.data.schema.names:
        leaks.refuse_leaks(panel.data, roles, cluster_roles(panel))
        leaks.warn_of_redundancy(panel.data)
    warn_of_wild_values(panel.data, roles, cluster_roles(panel), panel.treatments)


def warn_of_few_events(panel: Panel) -> None:
    """Among the rows under treatment, or among the rest."""
    counts = np.bincount(panel.block[D].astype(int)).tolist()
    coded = panel.data.assign(lambda block: {D: block[D].astype(int)})
    count_events(coded, Y, Arms(panel.data.titles[D], (0, 1), tuple(counts)))


def with_factors(study: PanelStudy, matters: Callable[[Block, Role], bool]) -> PanelStudy:
    """With the fixed effects, and each factor in X that a learner could miss and that `matters` here."""
    ways = [*dict.fromkeys([*study.held_together, *{GROUP} & {study.panel.unit}])]
    data, factors = find_factors(
        study.data, ways, lambda rows, x: x.is_hard and matters(rows.rows.collect(), x.role)
    )
    factors += [measure_levels(data, data.titles[x], x, (), ()) for x in study.panel.fixed_effects]
    if not factors:
        return study
    data = hiding(data, [x for x in factors if x.is_short or x.is_nested])
    data = replace(data, notes=(*data.notes, describe_factors(factors)))
    factors.sort(key=lambda x: -x.n_levels)
    return replace(study, data=data, panel=replace(study.panel, data=data), factors=factors)


def plan_panel(panel: Panel, options: Options) -> PanelStudy:
    check_panel(panel)
    data, roles = panel.data, cluster_roles(panel)
    # A few groups cannot fill the folds, so they are clusters for the variance alone.
    whole: Sequence[Role] = () if _has_few_groups(panel) and not panel.clusters else roles[:1]
    if panel.unit != GROUP:
        holding = [role for role in roles if panel.straddling(role) is None]
        whole = [min(holding, key=lambda role: len(data.levels[role]), default=panel.unit)]
    if whole and not data.schema.names:
        # Nothing is fitted, so few units are no obstacle.
        most = max(len(data.levels[whole[0]]), 2)
        options = replace(options, n_folds=min(check_integer("n_folds", options.n_folds, least=2), most))
    # Rows of different units or periods are not copies, however alike they are.
    keys = [*panel.treatments, panel.unit, *({TIME} & data.levels.keys())]
    study = plan_study(data, Y, keys, None, whole, panel.folds, options)
    if tuple(whole) == roles:
        clusters = study.clusters
    elif not whole and options.vcov == "auto":
        # The variance of staggered adoption is made for so few groups, so their number needs no caution.
        clusters = Clustering(roles, (len(data.levels[GROUP]),))
    else:
        clusters = clustering(data.rows, roles, options.vcov)
    whole = tuple(whole) or study.held_together
    study = replace(study, treatments=panel.treatments, clusters=clusters, index=panel.index)
    given = {field.name: getattr(study, field.name) for field in fields(study)}
    return PanelStudy(**given, panel=replace(panel, data=study.data), whole=whole)
