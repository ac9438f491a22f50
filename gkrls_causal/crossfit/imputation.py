"""Multiple imputation of covariates by chained equations, given the treatment, the outcome and each other.

The chains share their burn-in. Each then learns from its own bootstrap sample, which carries the uncertainty
of the columns' models into Rubin's rules.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Array, Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, MemoryRows, Role, length, subset
from gkrls_causal.crossfit.donors import Coding, Donors, Predictors
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, once_for_each_code
from gkrls_causal.inference.solution import Solution, rubins_rules
from gkrls_causal.inputs.columns import ABSENT
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.impute import is_absent
from gkrls_causal.inputs.panels import GROUP, TIME, UNIT
from gkrls_causal.results.estimates import Estimates

Result = TypeVar("Result", bound=Estimates)

_TRAINING_ROWS = 10_000
_STRETCH = Role("stretch of time")


class _Start(NamedTuple):
    """The training rows with their gaps filled, from which every chain sets out."""

    sample: Block
    absent: Mapping[str, Mask]
    codings: Mapping[Key, Coding]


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
    n_splits: int
    """The sets of folds that the call asked for, which imputations that share their models take in turn."""
    start: _Start | None = None

    @classmethod
    def plan(
        cls, data: Dataset, given: Sequence[Role], groups: Sequence[Role], seed: int, n_splits: int = 1
    ) -> tuple[Dataset, Self]:
        """Also gives the rows, with what their groups say about them.

        `groups` are labels such as clusters or units, the first of which the bootstrap keeps whole.
        """
        data, paths = _with_paths(data, given[0]) if UNIT in groups and TIME in groups else (data, [])
        if GROUP in groups and TIME in groups:
            # A confounder of trends is related to the outcome in another way in each period.
            stretch = partial(_stretch, len(data.levels[TIME]))
            data, given = data.assign(lambda block: {_STRETCH: stretch(block[TIME])}), [*given, _STRETCH]
        names, factors = data.incomplete, data.schema.levels
        n_incomplete = data.rows.sum(lambda block: np.any([is_absent(block, x) for x in names], axis=0).sum())
        few, many = thresholds.IMPUTATIONS
        count = max(n_splits, many if n_incomplete > thresholds.MANY_INCOMPLETE_ROWS * data.n else few)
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
        plan = cls(given, columns, shared, groups[0] if groups else ROW, count, n_splits)
        return data, plan.burnt_in(data, seed)

    @property
    def note(self) -> Finding:
        message = f"Multiple imputation, {self.count} times, pooled by Rubin's rules."
        return note("Method", "multiple_imputation", message, n_imputations=self.count)

    def complete(self, data: Dataset, seed: int) -> Dataset:
        """The rows that `plan` gave, with one imputation in their gaps."""
        assert self.start is not None
        rng = np.random.default_rng([seed, 1])
        units, unit = np.unique(self.start.sample[self.cluster], return_inverse=True)
        draws = np.bincount(rng.integers(len(units), size=len(units)), minlength=len(units))[unit]
        chain = self._chain(self.start, rng)
        donors = self._swept(self.start, chain, draws, min(chain.n_sweeps, thresholds.OWN_SWEEPS))[1]
        return replace(data.assign(replace(chain, donors=donors).fill), incomplete=(), imputed=True)

    def burnt_in(self, data: Dataset, seed: int) -> Self:
        """Ready to complete these rows."""
        if not data.incomplete:
            return self
        rng = np.random.default_rng([seed, 2])
        sample = data.rows.sample(_TRAINING_ROWS, rng)
        absent = {name: is_absent(sample, name) for name in data.incomplete}
        if empty := [name for name in absent if absent[name].all()]:
            raise InputError(f"Column {empty[0]!r} of X is missing in every training row. Leave it out.")
        seen = sample | {name: sample[name][~gaps] for name, gaps in absent.items()}
        codings = {key: Coding.of(seen[key], is_factor) for key, is_factor in self.columns.items()}
        chain = self._chain(_Start(sample, absent, codings), rng)
        start, once = _Start(sample | chain.fill(sample), absent, codings), np.ones(length(sample), int)
        return replace(self, start=self._swept(start, chain, once, chain.n_sweeps - thresholds.OWN_SWEEPS)[0])

    def _chain(self, start: _Start, rng: np.random.Generator) -> "_Chain":
        known = {name: start.sample[name][~gaps] for name, gaps in start.absent.items()}
        return _Chain(known, {}, {x: self.shared.get(x, ROW) for x in known}, int(rng.integers(2**31)))

    def _swept(
        self, start: _Start, chain: "_Chain", draws: Indices, n_sweeps: int
    ) -> tuple[_Start, dict[str, Donors]]:
        """The training rows after so many sweeps, and each column's last model."""
        sample, donors = start.sample | {name: start.sample[name].copy() for name in start.absent}, {}
        for sweep, (name, absent) in product(range(n_sweeps), start.absent.items()):
            rows = np.flatnonzero(~absent)
            if name in self.shared:
                rows = rows[np.unique(sample[self.shared[name]][rows], return_index=True)[1]]
            predictors, gaps = self._predictors(sample, name, start.codings), subset(sample, absent)
            donors[name] = Donors.learn(
                predictors, subset(sample, rows), name, start.codings[name], draws[rows]
            )
            sample[name][absent] = donors[name].draw(gaps, chain.chance(gaps, name, -sweep - 1))
        return start._replace(sample=sample), donors

    def _predictors(self, sample: Block, name: str, codings: Mapping[Key, Coding]) -> Predictors:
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
        return Predictors({key: codings[key] for key in keys}, given, curved)


def wants_imputations(data: Dataset) -> bool:
    return data.missing == "impute" and bool(data.incomplete)


def over_imputations(
    fit: Callable[[Dataset, SharedFits | None], Result],
    data: Dataset,
    given: Sequence[Role],
    groups: Sequence[Role],
    seed: int,
) -> tuple[Result, list[Result]]:
    """For an estimator without repeats: its first fit with the pooled estimates, and all its fits."""
    if not wants_imputations(data):
        only = fit(data, None)
        return only, [only]
    data, plan = Imputations.plan(data, given, groups, seed)
    return pooled_fits(lambda j, shared: fit(plan.complete(data, seed + j), shared), plan)


def pooled_fits(fit: Callable[[int, SharedFits], Result], plan: Imputations) -> tuple[Result, list[Result]]:
    """`fit` takes the number of an imputation."""
    shared = SharedFits()
    with once_for_each_code():
        fits = [fit(number, shared.at(number)) for number in range(plan.count)]
    pooled = rubins_rules([Solution(x.values, x.covariance, x.df) for x in fits])
    found = replace(fits[0], values=pooled.values, covariance=pooled.covariance, df=float(np.min(pooled.df)))
    return replace(found, findings=(*found.findings, plan.note)), fits


@dataclass(frozen=True)
class _Chain:
    """Fills any block. Its draws follow from each row's position, so partitions change nothing."""

    known: Mapping[str, Array]
    donors: Mapping[str, Donors]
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
    y = y - y.groupby(time).transform("mean")
    y = y - y.groupby(unit).transform("mean")
    stretch = _stretch(time.max() + 1, time)
    paths = {Role(f"outcome in stretch {j}"): np.where(stretch == j, y, 0.0) for j in np.unique(stretch)}
    return replace(data, rows=MemoryRows({**block, **paths})), list(paths)  # type: ignore[dict-item]


def _stretch(n_periods: int, time: Indices) -> Indices:
    most = thresholds.IMPUTATION_STRETCHES
    return np.asarray(time * most // max(n_periods, most))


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
