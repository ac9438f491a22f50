"""Factors whose levels' effects a learner cannot be left to find, and the folds that suit them.

A learner shrinks the effect of a level that has few rows, and knows nothing of a level that lies in the fold
which it is predicting. What it misses would confound, so these effects are removed by least squares instead.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.engine.inference.sandwich import cluster_sizes, crossed
from gkrls_causal.engine.within import Within
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note
from gkrls_causal.inputs.arguments import only, require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.splits import plain_columns

_NOTHING_LEFT = 1e-10
_SAMPLE_ROWS = 200


class Levels(NamedTuple):
    """A factor. `role` holds its codes. It came from these `columns` of X, if from any."""

    name: str
    role: Role
    columns: tuple[str, ...]
    n_levels: int
    n_rows: int
    """In the level of a typical row."""
    is_nested: bool
    """Whether most rows' levels lie within one cluster."""

    @property
    def is_short(self) -> bool:
        return self.n_rows < thresholds.LONG_LEVEL

    @property
    def is_hard(self) -> bool:
        """Whether even the default learner could miss the levels' effects."""
        return self.is_nested or self.n_levels >= (
            thresholds.FEW if self.is_short else thresholds.MANY_LEVELS
        )


@dataclass(frozen=True)
class Groups:
    """The `factors` to remove, the one with the most levels first, and the controls to remove with them."""

    factors: Sequence[Levels]
    are_learned: bool
    """Whether the learners see every level among their training rows, so that only a remainder is removed."""
    lines: tuple[str, ...]
    """The covariates that enter linearly."""
    n_curves: int
    """How many of a kernel's smoothest functions enter too."""
    variances: Mapping[Role, float]
    """Of each treatment and instrument, within levels."""
    shrinkage: float
    """The share of an estimate's variance that these in-sample fits take out of its scores."""

    def absorb(self, data: Dataset, role: Role) -> bool:
        """Whether these labels, if there are any, never vary within the levels of some factor."""
        block = data.rows.collect()
        return role in block and not all(varies_within(block, role, [x.role]) for x in self.factors)

    def within(self, block: Block, weight: Vector | None = None) -> Within:
        return _within(self.factors, block, block[WEIGHT] if weight is None else weight)


class Grouping(NamedTuple):
    """The factors to remove, and how to deal the rows into folds."""

    groups: Groups | None = None
    split_clusters: bool = False
    whole: tuple[Role, ...] = ()
    """The levels to hold whole, if no clusters are."""


@dataclass(frozen=True)
class Assignment:
    """What a call says of how its treatment was assigned, and of how it is to be fitted."""

    assigned: Sequence[Role]
    """The treatments, or the instruments if there are any."""
    arms: Arms | None
    others: Sequence[Role]
    """The outcome, and any instrumented treatments."""
    clusters: Sequence[Role]
    learner: Learner
    is_linear: bool
    split_clusters: bool
    has_folds: bool
    is_randomised: bool = False
    """Whether the chances are those of a design, so that no factor can confound."""

    def columns(self, block: Block) -> Matrix:
        if self.arms is None:
            return np.column_stack([block[role] * 1.0 for role in self.assigned])
        return np.asarray(block[self.arms.role][:, None] == np.arange(1, len(self.arms)), float)

    def plan(self, data: Dataset, fixed_effects: Sequence[Role] = ()) -> tuple[Dataset, Grouping]:
        """The rows come back with the factors' codes."""
        data, found = find_factors(data, self.clusters, self._needs_help)
        fixing = [x for x in found if self._fixes_treatment(data, x)]
        factors = [x for x in found if x not in fixing and not self.is_randomised]
        factors += [
            measure_levels(data, data.titles[role], role, (), self.clusters) for role in fixed_effects
        ]
        factors.sort(key=lambda x: -x.n_levels)
        are_long = all(not x.is_short and _is_seen_as_factor(data, x) for x in factors)
        is_nested = any(x.is_nested for x in factors)
        splits = self.split_clusters or (are_long and is_nested and not self.has_folds)
        unseen = [x for x in factors if x.is_short or (x.is_nested and not splits)]
        data = hiding(data, [*unseen, *fixing])
        data = replace(data, notes=(*data.notes, *map(_not_adjusted, fixing)))
        are_learned = are_long and not unseen
        if not factors or (are_learned and not data.in_memory):
            return data, Grouping(split_clusters=splits)
        names = listing([x.name for x in factors if x.is_short] or [x.name for x in factors])
        require_memory_rows(data, f"Removing the effects of {names}", "Call .compute() on the frame.")
        main = factors[0]
        holds = main.is_short and main.n_levels >= thresholds.MANY_LEVELS and not self.has_folds
        data = replace(data, notes=(*data.notes, describe_factors(factors), *self._lacking_arms(data, main)))
        return data, Grouping(self._groups(data, factors, are_learned), splits, (main.role,) if holds else ())

    def _needs_help(self, data: Dataset, factor: Levels) -> bool:
        """A learner that the user specified is left to itself wherever it has a chance."""
        learner = self.learner
        if factor.is_nested and not self.split_clusters:
            return True
        if learner.policy.add_terms:
            return factor.is_hard
        plain = set() if learner.kernel is None else plain_columns(learner.kernel, data.schema.names)
        if self.is_linear and plain.issuperset(factor.columns):
            return False
        return factor.n_levels >= thresholds.MANY_LEVELS and factor.n_rows < thresholds.SMALL_LEVEL

    def _fixes_treatment(self, data: Dataset, factor: Levels) -> bool:
        """Whether it was assigned to whole levels, within clusters. Without clusters that is an error."""
        origin, size = self.columns(data.rows.take(np.zeros(1, int))), len(data.levels[factor.role])

        def sums(block: Block) -> tuple[Matrix, Matrix]:
            x = self.columns(block) - origin
            totals = [np.bincount(block[factor.role], each, size) for each in (None, *x.T)]
            return np.array(totals), np.sum(x**2, axis=0)

        (sizes, *totals), squares = data.rows.sum(sums)
        left = squares - np.sum(np.square(totals) / np.maximum(sizes, 1), axis=1)
        if not (left <= _NOTHING_LEFT * squares).all():
            return False
        if not self.clusters:
            title = listing([data.titles[role] for role in self.assigned])
            raise InputError(
                f"{title} never varies within a level of {factor.name!r}, so their effects cannot be told "
                f"apart. If it was assigned to whole levels, pass {factor.name!r} as cluster=."
            )
        return True

    def _lacking_arms(self, data: Dataset, factor: Levels) -> list[Finding]:
        if self.arms is None or self.is_linear:
            return []
        block, size = data.rows.collect(), len(self.arms)
        cells = block[factor.role].astype(np.int64) * size + block[self.arms.role]
        counts = np.bincount(cells, minlength=len(data.levels[factor.role]) * size).reshape(-1, size)
        return lacking_an_arm(repr(factor.name), counts[~counts.all(axis=1)].sum() / data.n, "rows")

    def _groups(self, data: Dataset, factors: Sequence[Levels], are_learned: bool) -> Groups:
        block = data.rows.collect()
        within, weight = _within(factors, block, block[WEIGHT]), block[WEIGHT]
        roles = [*self.assigned, *self.others]
        raw = np.column_stack([block[role] * 1.0 for role in roles])
        variances = weight @ within(raw - raw.mean(axis=0)) ** 2 / weight.sum()
        for role, left, whole in zip(roles, variances, raw.var(axis=0), strict=True):
            if whole > 0 and left <= _NOTHING_LEFT * whole:
                raise InputError(
                    f"The effects of {listing(x.name for x in factors)} leave no variation in "
                    f"{data.titles[role]}, so there is nothing to estimate an effect from. Adjust for fewer "
                    "factors, or for coarser ones."
                )
        if within.df <= len(roles):
            raise InputError(
                f"The {data.n} rows leave no residual beside the levels' effects. More are needed."
            )
        absorbed = {name for x in factors for name in x.columns}.union(data.hidden)
        others = data.schema.select(name for name in data.schema.names if name not in absorbed)
        width = len(others.matrix_names(drop_first=True))
        lines = others.names if thresholds.DF_PER_CONTROL * width <= within.df else ()
        n_curves = 0
        if others.names and self.learner.policy.add_terms and not are_learned:
            counts = [len(data.levels[role]) // thresholds.CLUSTERS_PER_CURVE for role in self.clusters]
            n_curves = min(within.df // thresholds.DF_PER_CURVE, thresholds.MOST_CURVES, *counts)
        left = within(self.columns(block))
        ways = [block[role] for role in self.clusters] or [np.arange(data.n)]
        by_levels = np.mean([within.shrinkage(left, codes) for codes in ways])
        by_controls = (n_curves + (width if lines else 0)) / within.df
        shrinkage = min(1 - (1 - by_levels) * (1 - by_controls), thresholds.MOST_SHRINKAGE)
        return Groups(
            factors, are_learned, lines, n_curves, dict(zip(roles, variances, strict=True)), shrinkage
        )


def _within(factors: Sequence[Levels], block: Block, weight: Vector) -> Within:
    return Within(block[factors[0].role], None, weight, [block[x.role] for x in factors[1:]])


def varies_within(block: Block, role: Role, cells: Sequence[Role]) -> bool:
    codes = crossed(cells, block) if len(cells) > 1 else block[cells[0]]
    _, first, cell = np.unique(codes, return_index=True, return_inverse=True)
    return bool((block[role] != block[role][first[cell]]).any())


def describe_factors(factors: Sequence[Levels]) -> Finding:
    each = ", ".join(f"{x.name} ({x.n_levels:,} levels)" for x in factors)
    sizes = {x.name: x.n_levels for x in factors}
    return note("Method", "fixed_effects", f"Compared within {each}.", n_levels=sizes)


def lacking_an_arm(factor: str, share: float, rows: str) -> list[Finding]:
    if share < thresholds.EXTRAPOLATED_SHARE:
        return []
    message = (
        f"{share:.0%} of the {rows} are in levels of {factor} that lack an arm. Their effect is "
        "taken to be like that in the other levels."
    )
    return [caveat("Estimand", "levels_lack_an_arm", message, share=share)]


def _not_adjusted(factor: Levels) -> Finding:
    message = f"Assignment never varies within a level of {factor.name!r}, so whole levels are compared."
    return caveat("Estimand", "between_levels", message, factor=factor.name)


def _is_seen_as_factor(data: Dataset, factor: Levels) -> bool:
    return len(factor.columns) > 1 or any(name in data.schema.levels for name in factor.columns)


def hiding(data: Dataset, factors: Sequence[Levels]) -> Dataset:
    hidden = [name for x in factors for name in x.columns]
    return replace(data, hidden=tuple(hidden))


def recoded(data: Dataset, factors: Sequence[Levels]) -> Dataset:
    """With the levels that were imputed."""
    coders = {
        x.role: partial(_marked, x.columns) if x.columns[1:] else partial(_level, x.columns[0])
        for x in factors
        if _is_seen_as_factor(data, x)
    }
    return data.assign(partial(_coded, coders)) if coders else data


def without_factors(data: Dataset, factors: Sequence[Levels]) -> Dataset:
    removed = {name for x in factors for name in x.columns}
    return only(data, [name for name in data.schema.names if name not in removed])


def find_factors(
    data: Dataset, clusters: Sequence[Role], matters: Callable[[Dataset, Levels], bool]
) -> tuple[Dataset, list[Levels]]:
    """Each factor in X that `matters`: a category, text, a set of dummies, or the clusters' numbers."""
    schema, least = data.schema, 2 if clusters else thresholds.FEW
    sources: list[tuple[str, tuple[str, ...], int, Callable[[Block], Indices]]] = [
        (name, (name,), len(levels) + 1, partial(_level, name))
        for name, levels in schema.levels.items()
        if len(levels) >= least
    ]
    for names in _dummy_sets(data, max(least - 1, 2)):
        sources.append((f"{names[0]} to {names[-1]}", names, len(names) + 1, partial(_marked, names)))
    for role in clusters:
        if (name := data.titles.get(role, "")) in schema.names and name not in schema.levels:
            sources.append((name, (name,), len(data.levels[role]), itemgetter(role)))
    if not sources:
        return data, []
    roles = [Role(f"level of {name}") for name, *_ in sources]
    coders = {role: source[-1] for role, source in zip(roles, sources, strict=True)}
    coded = data.derive(partial(_coded, coders))
    measured = (
        measure_levels(coded, x[0], role, x[1], clusters) for role, x in zip(roles, sources, strict=True)
    )
    if not (found := [x for x in measured if matters(coded, x)]):
        return data, []
    levels = {x.role: tuple(range(sources[roles.index(x.role)][2])) for x in found}
    return replace(coded, levels={**data.levels, **levels}), found


def _coded(coders: Mapping[Role, Callable[[Block], Indices]], block: Block) -> Block:
    return {role: code(block) for role, code in coders.items()}


def _level(name: str, block: Block) -> Indices:
    """Missing values have negative codes, and make a level of their own."""
    return np.asarray(np.maximum(block[name], -1).astype(np.int32) + 1)


def _marked(names: Sequence[str], block: Block) -> Indices:
    codes = np.zeros(length(block), np.int32)
    for code, name in enumerate(names, 1):
        codes[block[name] == 1] = code
    return codes


def _dummy_sets(data: Dataset, least: int) -> list[tuple[str, ...]]:
    """Sets of at least so many columns of zeros and ones, of which no row has two."""
    sample = data.rows.take(np.arange(min(data.n, _SAMPLE_ROWS)))
    numbers = (name for name in data.schema.names if name not in data.schema.levels)
    names = [name for name in numbers if np.isin(sample[name], (0, 1)).all()]
    if len(names) < least:
        return []

    def sums(block: Block) -> tuple[Matrix, Matrix]:
        marks = np.array([block[name] == 1 for name in names], np.float32)
        return marks @ marks.T, np.array([np.count_nonzero(block[name]) for name in names])

    shared, n_nonzero = data.rows.sum(sums)
    sets: list[list[int]] = []
    for j in np.flatnonzero(np.isclose(shared.diagonal(), n_nonzero, 1e-6, 0)).tolist():
        # A set's columns usually stand together, so the latest set is tried first.
        if home := next((x for x in reversed(sets) if not shared[j, x].any()), None):
            home.append(j)
        else:
            sets.append([j])
    return [tuple(names[j] for j in each) for each in sets if len(each) >= least]


def measure_levels(
    data: Dataset, name: str, role: Role, columns: tuple[str, ...], clusters: Sequence[Role]
) -> Levels:
    sizes = cluster_sizes(data.rows, itemgetter(role))[1]
    typical = int(np.quantile(sizes, 0.5, weights=sizes, method="inverted_cdf"))
    is_nested = False
    for cluster in clusters:
        cells = cluster_sizes(data.rows, partial(crossed, (role, cluster)))[0]
        is_nested |= bool(sizes[np.unique(cells >> 32, return_counts=True)[1] == 1].sum() > data.n / 2)
    return Levels(name, role, columns, len(sizes), typical, is_nested)
