"""A panel as a study for the driver. Folds hold whole units, whatever the clusters are."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from gkrls_causal.compute.rows import Role
from gkrls_causal.crossfit.checks import leaks
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.options import Options
from gkrls_causal.crossfit.study import Study, plan_study
from gkrls_causal.findings.records import Finding, merged
from gkrls_causal.inference.influence import Clustering, clustering
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_integer, counted
from gkrls_causal.inputs.panels import GROUP, TIME, Panel
from gkrls_causal.inputs.treatment import Arms, D
from gkrls_causal.inputs.wild import warn_of_wild_values

# With fewer, groups are more likely to be cohorts than places, and could give no variance.
_FEWEST_GROUPS = 10


@dataclass(frozen=True, kw_only=True)
class PanelStudy(Study):
    panel: Panel
    whole: tuple[Role, ...]

    unseen_levels = (
        "Differences between levels that stay the same over time are still removed, but a trend of a level's "
        "own is not. Take the column out of X, or use clusters that are smaller than its levels."
    )

    @property
    def held_together(self) -> tuple[Role, ...]:
        return self.whole

    @property
    def findings(self) -> tuple[Finding, ...]:
        return merged([describe_panel(self.panel)], super().findings)


def describe_panel(panel: Panel) -> str:
    data = panel.data
    size = len(data.levels[panel.unit])
    periods = len(np.unique(panel.block[TIME])) if TIME in data.levels else 0
    kind = "The panel has" if data.n == size * periods or not periods else "The panel is unbalanced, with"
    found = (
        f"{'The cross-sections have' if panel.unit == GROUP else kind} {counted(size, panel.unit.name)}"
        f"{f' in {periods:,} periods' * bool(periods)}"
        f"{', and no covariates' * (not data.schema.names)}."
    )
    if not cluster_roles(panel):
        found += (
            " The groups are too few to cluster by, so the intervals leave out any shock that a group's rows "
            "share in a period."
        )
    return found


def cluster_roles(panel: Panel) -> tuple[Role, ...]:
    too_few = panel.unit == GROUP and len(panel.data.levels[GROUP]) < _FEWEST_GROUPS
    return panel.clusters or (() if too_few else (panel.unit,))


def check_panel(panel: Panel) -> None:
    """What every causal call checks of its columns."""
    roles = [Y, *panel.treatments]
    if panel.data.schema.names:
        leaks.refuse_leaks(panel.data, roles)
        leaks.warn_of_redundancy(panel.data)
    warn_of_wild_values(panel.data, roles, cluster_roles(panel))


def warn_of_few_events(panel: Panel) -> None:
    """Among the rows under treatment, or among the rest."""
    counts = np.bincount(panel.block[D].astype(int)).tolist()
    coded = panel.data.assign(lambda block: {D: block[D].astype(int)})
    count_events(coded, Y, Arms(panel.data.titles[D], (0, 1), tuple(counts)))


def panel_clustering(panel: Panel, vcov: str = "auto") -> Clustering:
    return clustering(panel.data.rows, cluster_roles(panel), vcov)


def plan_panel(panel: Panel, options: Options) -> PanelStudy:
    check_panel(panel)
    data, roles = panel.data, cluster_roles(panel)
    whole: Sequence[Role] = roles[:1]
    if panel.unit != GROUP:
        holding = [role for role in roles if panel.straddling(role) is None]
        whole = [min(holding, key=lambda role: len(data.levels[role]), default=panel.unit)]
    if whole and not data.schema.names:
        # Nothing is fitted, so few units are no obstacle.
        most = max(len(data.levels[whole[0]]), 2)
        options = replace(options, n_folds=min(check_integer("n_folds", options.n_folds, least=2), most))
    # Rows of different units or periods are not copies, however alike they are.
    keys = [*panel.treatments, panel.unit, *[TIME] * (TIME in data.levels)]
    study = plan_study(data, Y, keys, None, whole, panel.folds, options)
    clusters = study.clusters if tuple(whole) == roles else panel_clustering(panel, options.vcov)
    study = replace(study, treatments=panel.treatments, clusters=clusters, index=panel.index)
    return PanelStudy(
        **{field.name: getattr(study, field.name) for field in fields(study)},
        panel=replace(panel, data=study.data),
        whole=tuple(whole) or study.held_together,
    )
