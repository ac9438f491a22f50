"""Some of the rows of a finished fit, with the predictions that all the rows gave them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gkrls_causal.annotations import Column
from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.compute.rows import FOLD, Block, Role
from gkrls_causal.crossfit.checks.counts import cross_table, profile
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.driver import CrossFit, solved_again
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import Scores
from gkrls_causal.crossfit.study import Study, among
from gkrls_causal.engine.inference.sandwich import check_cluster_count
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.arguments import covariate_names, require_memory_rows
from gkrls_causal.inputs.columns import is_numeric, plain
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_series
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.treatment import Arms

_INSIDE = Role("subset")
S = TypeVar("S", bound=Scores)
_AS_MASK = "Pass True or False for each row of the input, as in subset=data.age > 40."


def in_subset(fit: CrossFit[S], subset: Column) -> CrossFit[S]:
    """The same design, solved on the rows in `subset`."""
    study, splits = narrowed(fit.study, [each.split for each in fit.repeats], subset)
    return solved_again(
        fit.design, study, fit.repeats[0].scores.weights.found_again(splits, " in the subset")
    )


def narrowed(study: Study, splits: Sequence[Split], subset: Column) -> tuple[Study, list[Split]]:
    """The study of the rows in `subset`, and each repeat's part of them."""
    marked = _marked(study, subset)
    data = among(marked, _is_inside)
    arms = study.arms
    if arms is not None:
        counts = cross_table(data, arms.role, None, (len(arms), 1))[:, 0]
        arms = replace(arms, counts=tuple(counts.tolist()))
    found = replace(study, data=data, arms=arms, n_fitted=study.n_fitted or study.data.n)
    n_clusters = _check_size(found)
    seen = study.observed(data)
    if (outcome := profile(seen, study.outcome.role)).variance <= 0:
        raise InputError(
            f"{outcome.role.name} has the same value in all {seen.n:,} rows of subset, so there is no effect "
            "to estimate. Widen the subset."
        )
    events = count_events(seen, outcome.role, arms)
    # As for a group, the variance allows for leverage and for few events at any size.
    strata = study.clusters.strata and study.clusters.strata.within(data.rows, study.clusters.roles)
    clusters = replace(study.clusters, counts=n_clusters, strata=strata).for_parts(events.in_parts)
    parts = []
    for split in splits:
        marked = _marked(study.as_in(split), subset) if study.imputations else marked
        part = among(split.beside(marked).data, _is_inside)
        sizes = cross_table(part, FOLD, None, (split.n_folds, 1))[:, 0]
        parts.append(replace(split, data=part, held_out=tuple(np.flatnonzero(sizes).tolist())))
    return replace(found, clusters=clusters, events=events), parts


def _is_inside(block: Block) -> Mask:
    return np.asarray(block[_INSIDE], bool)


def _marked(study: Study, subset: Column) -> Dataset:
    """The study's rows with the column `_INSIDE`."""
    data = study.data
    if isinstance(subset, str):
        [name] = covariate_names(data.schema.names, subset, "subset", f" {_AS_MASK}")
        if name in data.incomplete or name in data.schema.levels:
            found = "has missing values" if name in data.incomplete else "is a factor"
            raise InputError(f"subset={name!r} {found}. {_AS_MASK}")
        data = data.assign(lambda block: {_INSIDE: block[name]})
    else:
        require_memory_rows(data, "An array as subset", "Pass the name of a covariate of zeros and ones.")
        if np.shape(subset)[:1] != (data.n_input,) or np.ndim(subset) != 1:
            raise InputError(
                f"subset has shape {np.shape(subset)}, but the input had {data.n_input:,} rows. {_AS_MASK}"
            )
        if not is_numeric(column := plain(as_series(subset, "subset")), "subset"):
            raise InputError(f"subset has labels such as {listing(column.dropna().unique()[:3])}. {_AS_MASK}")
        data = LaterColumns(data.n_input, index=study.index).add_to(data, {_INSIDE: subset})
    values = np.unique(data.rows.sum(lambda block: [*np.unique(block[_INSIDE])[:4]]))
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"subset has values such as {listing(np.setdiff1d(values, (0, 1))[:3])}. {_AS_MASK}")
    if not values.any():
        raise InputError("subset is False in every row that was fitted, so there is nothing to average over.")
    return data


def _check_size(study: Study) -> tuple[int, ...]:
    """Gives the number of clusters in each way."""
    data, arms, counts = study.observed(study.data), study.arms, []
    unit = "known outcome" if study.has_missing_outcomes else "row"
    if not data.n:
        raise InputError("subset has no row with a known outcome. Widen it.")
    sizes = cross_table(data, arms.role, None, (len(arms), 1))[:, 0] if arms else np.array([data.n])
    if arms is not None and sizes.min() < 2:
        raise InputError(
            f"subset has {counted(sizes.min(), unit)} with {arms.title} = {arms.labels[sizes.argmin()]!r}, "
            "and an effect needs 2 or more in each arm. Choose the subset by covariates. For the effect on "
            'the treated, dml_ate and its effect() take estimand="att".'
        )
    if data.n <= len(study.treatments):
        raise InputError(f"subset has {counted(data.n, 'row')}, too few for a standard error. Widen it.")
    _warn_of_few(sizes, unit, thresholds.FEW, arms)
    for role in study.clusters.roles:
        shape = (len(data.levels[role]), len(arms) if arms else 1)
        present = cross_table(data, role, arms.role if arms else None, shape) > 0
        counts.append(int(present.any(axis=1).sum()))
        if counts[-1] < 2:
            raise InputError("subset has 1 cluster, too few for a standard error. Widen it.")
        check_cluster_count(counts[-1], "subset")
        if arms:
            _warn_of_few(present.sum(axis=0), "cluster", thresholds.FEW_CLUSTERS_IN_AN_ARM, arms)
    return tuple(counts)


def _warn_of_few(counts: Indices, unit: str, least: int, arms: Arms | None) -> None:
    if counts.min() < least:
        arm = f" with {arms.title} = {arms.labels[counts.argmin()]!r}" if arms else ""
        warn(
            "small_subset",
            f"subset has only {counted(counts.min(), unit)}{arm}. The estimate and its standard error rest "
            "on those few.",
            n=counts.min(),
            unit=unit,
        )
