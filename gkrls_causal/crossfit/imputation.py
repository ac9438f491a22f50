"""Multiple imputation of covariates, given the treatment, the outcome and each other.

The method is chained equations with predictive mean matching: a gap takes the value of a row whose
prediction is close to its own, so imputed values are always ones that occur. Rows are matched on the
predicted spread as well as the mean, since an outcome that is not monotone in a covariate says how far out it
lies but not on which side. Each imputation learns from its own bootstrap sample, which carries the
uncertainty of these models into Rubin's rules.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, MemoryRows, Role, length, subset
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, once_for_each_code
from gkrls_causal.inference.solution import Solution, rubins_rules
from gkrls_causal.inputs.columns import ABSENT
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.impute import is_absent
from gkrls_causal.inputs.panels import TIME, UNIT
from gkrls_causal.results.estimates import Estimates

Result = TypeVar("Result", bound=Estimates)

_TRAINING_ROWS = 10_000
# Ridge penalties on the covariates' lines, and on the bends and products. The evidence picks a pair.
_PENALTIES = ((1, 3), (1, 30), (1, 300), (1, 3000), (1, 1e8), (100, 1e8))


class _Coding(NamedTuple):
    """A column as predictors. A number is clipped and standardised, and a factor gets dummies."""

    levels: Indices | None
    low: float = -np.inf
    high: float = np.inf
    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def of(cls, known: Array, is_factor: bool) -> Self:
        if is_factor:
            levels, counts = np.unique(known, return_counts=True)
            return cls(levels[np.argsort(-counts, kind="stable")[: thresholds.IMPUTATION_LEVELS]])
        low, high = np.quantile(known, [0.002, 0.998])
        x = known.clip(low, high) if low < high else known
        return cls(None, float(x.min()), float(x.max()), float(x.mean()), float(x.std()) or 1.0)

    def __call__(self, column: Array) -> Matrix:
        if self.levels is not None:
            return np.asarray(2.0 * (column[:, None] == self.levels))
        return np.asarray((column.clip(self.low, self.high)[:, None] - self.mean) / self.sd)

    def targets(self, column: Array) -> Matrix:
        x = self(column)
        return x if self.levels is not None else np.hstack([x, np.abs(x)])


@dataclass(frozen=True)
class _Predictors:
    """Lines in every column, then bends in those that are `curved`, and their products with the `given`."""

    codings: Mapping[Key, _Coding]
    given: Sequence[Key]
    curved: Sequence[Key]

    def __call__(self, block: Block) -> tuple[Matrix, Matrix]:
        coded = {key: coding(block[key]) for key, coding in self.codings.items()}
        ones = np.ones((length(block), 1))
        further = [
            np.abs(coded[x] - knot)
            for x in self.curved
            if self.codings[x].levels is None
            for knot in (-1, 0, 1)
        ]
        for position, first in enumerate(self.given):
            others = [coded[x] for x in self.curved if x not in self.given[: position + 1]]
            # One dummy of a set is redundant.
            own = coded[first].T[1:] if coded[first].shape[1] > 1 else coded[first].T
            further += [column[:, None] * x for column in own for x in others]
        return np.hstack([ones, *coded.values()]), np.hstack([ones[:, :0], *further])


@dataclass(frozen=True)
class _Donors:
    """One column's model, and the values that it hands out. Donors whose predictions tie share a cell."""

    predictors: _Predictors
    coefficients: Matrix
    tree: KDTree
    values: Array
    first: Indices
    size: Indices

    @classmethod
    def learn(cls, predictors: _Predictors, rows: Block, name: str, coding: _Coding, draws: Indices) -> Self:
        """`draws` is how often each row is in the bootstrap sample."""
        lines, further = predictors(rows)
        design = np.hstack([lines, further])
        coefficients = _ridge(design, lines.shape[1], coding.targets(rows[name]), draws)
        pool = np.repeat(np.arange(len(draws)), draws if draws.any() else 1)
        predicted = (design[pool] @ coefficients).round(9)
        _, cell, size = np.unique(predicted, axis=0, return_inverse=True, return_counts=True)
        values = rows[name][pool[np.argsort(cell, kind="stable")]]
        return cls(
            predictors, coefficients, KDTree(predicted), values, (size.cumsum() - size)[cell], size[cell]
        )

    def draw(self, rows: Block, chance: Indices) -> Array:
        k = min(thresholds.IMPUTATION_DONORS, len(self.values))
        near = self.tree.query(np.hstack(self.predictors(rows)) @ self.coefficients, list(range(1, k + 1)))[1]
        donor = near[np.arange(len(near)), chance % k]
        return np.asarray(self.values[self.first[donor] + chance // k % self.size[donor]])


def _ridge(design: Matrix, n_lines: int, targets: Matrix, draws: Indices) -> Matrix:
    """Each target's coefficients under its likeliest penalties, moved one Newton step to the bootstrap's."""
    targets = targets - targets.mean(axis=0)
    gram, sums, squares = design.T @ design, design.T @ targets, (targets**2).sum(axis=0)
    best, found = np.full(targets.shape[1], -np.inf), np.zeros_like(sums)
    for pair in _PENALTIES:
        penalty = np.repeat([1e-6, *pair], [1, n_lines - 1, len(gram) - n_lines])
        factor = cho_factor(gram + np.diag(penalty), check_finite=False)
        fitted = cho_solve(factor, sums, check_finite=False)
        left = np.maximum(squares - (fitted * sums).sum(axis=0), 1e-12)
        evidence = np.log(penalty / np.diag(factor[0]) ** 2).sum() - len(design) * np.log(left)
        if (better := evidence > best).any():
            residuals = targets[:, better] - design @ fitted[:, better]
            step = cho_solve(factor, design.T @ ((draws[:, None] - 1) * residuals), check_finite=False)
            best[better], found[:, better] = evidence[better], fitted[:, better] + step
    return np.asarray(found)


@dataclass(frozen=True)
class Imputations:
    """How to complete the covariates of a study, `count` times over."""

    given: Sequence[Key]
    """The outcome, and then the treatments and any other modelled columns."""
    columns: Mapping[Key, bool]
    """Every predictor, and whether it is a factor."""
    shared: Mapping[str, Role]
    """The incomplete covariates that describe a whole group, such as a school's size, with that group."""
    cluster: Role
    count: int

    @classmethod
    def plan(
        cls, data: Dataset, given: Sequence[Role], groups: Sequence[Role], least: int
    ) -> tuple[Dataset, Self]:
        """Also gives the rows, with what their groups say about them.

        `groups` are labels such as clusters or units, the first of which the bootstrap keeps whole.
        """
        data, paths = _with_paths(data, given[0]) if UNIT in groups and TIME in groups else (data, [])
        names, factors = data.incomplete, data.schema.levels
        n_incomplete = data.rows.sum(lambda block: np.any([is_absent(block, x) for x in names], axis=0).sum())
        few, many = thresholds.IMPUTATIONS
        count = max(least, many if n_incomplete > thresholds.MANY_INCOMPLETE_ROWS * data.n else few)
        example = data.rows.take(np.zeros(1, int))
        columns: dict[Key, bool] = {role: example[role].dtype.kind != "f" for role in given}
        columns |= {name: name in factors for name in data.schema.names}
        if data.weighted:
            columns[WEIGHT] = False
        sizes: dict[Key, int] = {role: len(data.levels[role]) for role in groups}
        sizes |= {
            x: len(y) for x, y in factors.items() if len(y) > thresholds.IMPUTATION_LEVELS and x not in names
        }
        shared: dict[str, Role] = {}
        for key, size in sizes.items():
            means = [*given, *paths] if key == UNIT else given
            tables = data.rows.sum(partial(_group_sums, key, size, [*means, *names]))
            whole = [x for x in names if isinstance(key, Role) and _is_shared(tables[x]) and x not in shared]
            shared |= dict.fromkeys(whole, Role(key[0]))
            # Few groups get dummies. Beside those, the mean of the other rows would give a row's value away.
            has_dummies = size <= thresholds.IMPUTATION_LEVELS
            columns = columns | {key: True} if has_dummies else {x: y for x, y in columns.items() if x != key}
            others = [] if has_dummies else [x for x in names if x not in factors and x not in shared]
            add = partial(_from_groups, key, tables, means, others)
            columns |= dict.fromkeys(add(example), False)
            data = data.assign(add)
            for name in whole:
                data = _shared_out(data, key, name, size)
        return data, cls(given, columns, shared, groups[0] if groups else ROW, count)

    @property
    def note(self) -> Finding:
        message = f"Multiple imputation, {self.count} times, pooled by Rubin's rules."
        return note("Method", "multiple_imputation", message, n_imputations=self.count)

    def complete(self, data: Dataset, seed: int) -> Dataset:
        """The rows that `plan` gave, with one imputation in their gaps."""
        rng, names = np.random.default_rng([seed, 1]), data.incomplete
        sample = data.rows.sample(_TRAINING_ROWS, rng)
        absent = {name: is_absent(sample, name) for name in names}
        if empty := [name for name in names if absent[name].all()]:
            raise InputError(f"Column {empty[0]!r} of X is missing in every training row. Leave it out.")
        known = {name: sample[name][~absent[name]] for name in names}
        seen = sample | dict(known.items())
        codings = {key: _Coding.of(seen[key], is_factor) for key, is_factor in self.columns.items()}
        units, unit = np.unique(sample[self.cluster], return_inverse=True)
        draws = np.bincount(rng.integers(len(units), size=len(units)), minlength=len(units))[unit]
        chain = _Chain(
            known, {}, {name: self.shared.get(name, ROW) for name in names}, int(rng.integers(2**31))
        )
        sample = sample | chain.fill(sample)
        donors = {}
        for sweep in range(chain.n_sweeps):
            for name in names:
                rows = np.flatnonzero(~absent[name])
                if name in self.shared:
                    rows = rows[np.unique(sample[self.shared[name]][rows], return_index=True)[1]]
                predictors = self._predictors(sample, name, codings)
                donors[name] = _Donors.learn(
                    predictors, subset(sample, rows), name, codings[name], draws[rows]
                )
                gaps = subset(sample, absent[name])
                sample[name][absent[name]] = donors[name].draw(gaps, chain.chance(gaps, name, -sweep - 1))
        return replace(data.assign(replace(chain, donors=donors).fill), incomplete=(), imputed=True)

    def _predictors(self, sample: Block, name: str, codings: Mapping[Key, _Coding]) -> _Predictors:
        keys = [key for key in codings if key != name]
        given: list[Key]
        if group := self.shared.get(name):
            # Only what all the rows of a group have in common, so that they all get the same value.
            _, first, own = np.unique(sample[group], return_index=True, return_inverse=True)
            keys = [x for x in keys if x != group and (sample[x][first][own] == sample[x]).all()]
            given = [x for x in (_mean_in(group, role) for role in self.given) if x in keys]
        else:
            given = [key for key in self.given if key in keys]
        covariates = [key for key in keys if isinstance(key, str)]
        if len(covariates) > thresholds.IMPUTATION_CURVES:
            goals = np.hstack([codings[key](sample[key]) for key in (name, *self.given)])
            goals = goals - goals.mean(axis=0)
            covariates.sort(key=lambda key: -np.abs(codings[key](sample[key]).T @ goals).max())
        curved: list[Key] = [*given, *covariates[: thresholds.IMPUTATION_CURVES]]
        return _Predictors({key: codings[key] for key in keys}, given, curved)


def wants_imputations(data: Dataset) -> bool:
    return data.missing == "impute" and bool(data.incomplete)


def over_imputations(
    fit: Callable[[Dataset], Result], data: Dataset, given: Sequence[Role], groups: Sequence[Role], seed: int
) -> tuple[Result, list[Result]]:
    """For an estimator without repeats: its first fit with the pooled estimates, and all its fits."""
    if not wants_imputations(data):
        only = fit(data)
        return only, [only]
    data, plan = Imputations.plan(data, given, groups, 1)
    with once_for_each_code():
        fits = [fit(plan.complete(data, seed + number)) for number in range(plan.count)]
    pooled = rubins_rules([Solution(x.values, x.covariance, x.df) for x in fits])
    found = replace(fits[0], values=pooled.values, covariance=pooled.covariance, df=float(np.min(pooled.df)))
    return replace(found, findings=(*found.findings, plan.note)), fits


@dataclass(frozen=True)
class _Chain:
    """Fills any block. Its draws follow from each row's position, so partitions change nothing."""

    known: Mapping[str, Array]
    donors: Mapping[str, _Donors]
    drawn_by: Mapping[str, Role]
    seed: int

    @property
    def n_sweeps(self) -> int:
        return 1 if len(self.known) == 1 else thresholds.IMPUTATION_SWEEPS

    def chance(self, rows: Block, name: str, sweep: int) -> Indices:
        """A random whole number for each row."""
        stream = np.random.default_rng([self.seed, [*self.known].index(name), sweep % 2**16]).integers(2**62)
        hashes = pd.util.hash_array(rows[self.drawn_by[name]].astype(np.int64) + stream)
        return np.asarray(hashes >> np.uint64(1), np.int64)

    def fill(self, block: Block) -> Block:
        absent, block = {name: is_absent(block, name) for name in self.known}, dict(block)
        for name, values in self.known.items():
            block[name] = np.where(
                absent[name], values[self.chance(block, name, 0) % len(values)], block[name]
            )
        for sweep in range(self.n_sweeps):
            for name, donors in self.donors.items():
                gaps = subset(block, absent[name])
                block[name][absent[name]] = donors.draw(gaps, self.chance(gaps, name, sweep + 1))
        return {name: block[name] for name in self.known}


def _with_paths(data: Dataset, outcome: Role) -> tuple[Dataset, list[Role]]:
    """Columns whose means in a unit are its outcome's path, which a confounder of trends shapes."""
    block = data.rows.collect()
    y, unit, time = pd.Series(block[outcome]), block[UNIT], block[TIME]
    y -= y.groupby(time).transform("mean")
    y -= y.groupby(unit).transform("mean")
    stretch = time * thresholds.IMPUTATION_STRETCHES // max(time.max() + 1, thresholds.IMPUTATION_STRETCHES)
    paths = {Role(f"outcome in stretch {j}"): np.where(stretch == j, y, 0.0) for j in np.unique(stretch)}
    return replace(data, rows=MemoryRows({**block, **paths})), list(paths)  # type: ignore[dict-item]


def _mean_in(group: Key, key: Key) -> Role:
    return Role(f"mean of {key!r} in {group!r}")


def _group_sums(group: Key, size: int, keys: Sequence[Key], block: Block) -> dict[Key, Matrix]:
    """Each group's count, sum and sum of squares of the known values."""
    sums = {}
    for key in keys:
        known = ~is_absent(block, key)
        x: Vector = block[key][known] * 1.0
        sums[key] = np.array([np.bincount(block[group][known], x**power, size) for power in range(3)])
    return sums


def _is_shared(table: Matrix) -> bool:
    count, total, squares = table[:, table[0] > 0]
    is_constant = np.allclose(squares, total**2 / count, rtol=1e-12, atol=0)
    return bool(is_constant and count.sum() >= 1.5 * len(count))


def _from_groups(
    group: Key, tables: Mapping[Key, Matrix], means: Sequence[Key], others: Sequence[str], block: Block
) -> Block:
    """The group's `means`, and the mean of its other rows in `others`."""
    found: Block = {}
    for key in (*means, *others):
        count, total, _ = tables[key][:, block[group]]
        if key in others:
            count, total = count - ~is_absent(block, key), total - np.nan_to_num(block[key])
        overall = tables[key][1].sum() / max(tables[key][0].sum(), 1)
        found[_mean_in(group, key)] = np.where(count > 0, total / np.maximum(count, 1), overall)
    return found


def _shared_out(data: Dataset, group: Key, name: str, size: int) -> Dataset:
    """With the gaps filled that another row of the same group can fill."""

    def shown(block: Block) -> tuple[list[Indices], list[Array]]:
        known = ~is_absent(block, name)
        codes, first = np.unique(block[group][known], return_index=True)
        return [codes], [block[name][known][first]]

    codes, values = map(np.concatenate, data.rows.sum(shown))
    table = np.full(size, np.nan if values.dtype.kind == "f" else ABSENT, values.dtype)
    table[codes] = values
    return data.assign(lambda block: {name: table[block[group]]})
