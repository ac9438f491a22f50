"""What makes a study unfit for cross-fitting, found before any model is fitted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Key, Role
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import Arms


class Profile(NamedTuple):
    """A column's weighted variance, and what values it takes."""

    role: Role
    variance: float
    is_binary: bool
    is_nonnegative: bool


def profile(data: Dataset, role: Role) -> Profile:
    origin = float(data.rows.take(np.zeros(1, int))[role][0])

    def sums(block: Block) -> Vector:
        x, w = block[role], block[WEIGHT]
        shifted = x - origin
        return np.array([w.sum(), w @ shifted, w @ shifted**2, ((x != 0) & (x != 1)).sum(), (x < 0).sum()])

    weight, total, squares, n_other, n_negative = data.rows.sum(sums)
    return Profile(role, float(squares / weight - (total / weight) ** 2), not n_other, not n_negative)


def outcome_profile(data: Dataset, role: Role) -> Profile:
    found = profile(data, role)
    if found.variance <= 0:
        raise InputError(
            f"{role.name} has the same value in all {data.n:,} rows, so there is no effect to estimate."
        )
    return found


def _cross_table(first: Key, second: Key | None, shape: tuple[int, int], block: Block) -> Matrix:
    cells: Indices = block[first].astype(np.int64) * shape[1] + (0 if second is None else block[second])
    # Missing values of a factor have negative codes.
    return np.bincount(cells[cells >= 0], minlength=shape[0] * shape[1]).reshape(shape)


def cross_table(data: Dataset, first: Key, second: Key | None, shape: tuple[int, int]) -> Matrix:
    """The number of rows at each pair of codes."""
    return data.rows.sum(partial(_cross_table, first, second, shape))


def check_arms(
    data: Dataset, arms: Arms, clusters: Sequence[Role], n_folds: int, whole_clusters: bool
) -> None:
    units = [("row", arms.counts, n_folds)]
    for role in clusters:
        if (n_clusters := len(data.levels[role])) >= n_folds:
            counts = (cross_table(data, role, arms.role, (n_clusters, len(arms))) > 0).sum(axis=0)
            units.append(("cluster", counts.tolist(), n_folds if whole_clusters else 2))
    scarce = []
    for unit, counts, least in units:
        fewest = min(counts)
        arm = counts.index(fewest)
        found = (
            counted(fewest, f"{arms.name(arm)} {unit}")
            if arms.are_treated_and_control
            else f"{counted(fewest, unit)} of arm {arms.labels[arm]!r}"
        )
        if fewest < least:
            total = data.n if unit == "row" else max(len(data.levels[role]) for role in clusters)
            more = "cluster at a finer level" if unit == "cluster" else "collect more of that arm"
            remedy = f"Pass n_folds={fewest}, or {more}." if fewest > 1 else f"You would need to {more}."
            raise InputError(
                f"{arms.role.name} has {found} among {total:,}, too few for {n_folds} folds: some fold would "
                f"have none. {remedy}"
            )
        if fewest < thresholds.FEW and (unit == "row" or max(counts) >= 2 * thresholds.FEW):
            scarce.append(found)
    if scarce:
        warn(
            "small_arm",
            f"{arms.role.name} has only {scarce[0]}. The estimate and its standard error rest on those few.",
        )


def check_split(split: Split, arms: Arms | None, whole: Sequence[Role]) -> Split:
    """Find the folds that have rows, and check what trains each. The clusters `whole` may not be split."""
    shape = (split.n_folds, len(arms) if arms else 1)
    counts = cross_table(split.data, FOLD, arms.role if arms else None, shape)
    split = replace(split, held_out=tuple(np.flatnonzero(counts.sum(axis=1)).tolist()))
    for way, role in enumerate(whole):
        if n_split := np.count_nonzero(_folds_per_level(split, role, way if len(whole) == 2 else None) > 1):
            layout = " Two-way folds are a * n_folds + b, as make_folds gives." if len(whole) == 2 else ""
            raise InputError(
                f"folds splits {counted(n_split, 'cluster')} of {role.name}, so held-out rows would be "
                "predicted from their own cluster. Use make_folds(n, cluster=...), or leave the folds "
                f"out.{layout}"
            )
    for fold in split.held_out:
        training = counts[split.training(fold)].sum(axis=0)
        if training.min() < 2:
            arm = f" with {arms.role.name} = {arms.labels[int(training.argmin())]!r}" if arms else ""
            raise InputError(
                f"The models for fold {fold} would be trained on {counted(training.min(), 'row')}{arm}, and "
                "need at least 2. Use folds that spread every arm, as those stratified on "
                f"{arms.role.name if arms else 'd'} do."
            )
    return split


def _folds_per_level(split: Split, key: Key, way: int | None = None) -> Indices:
    data = split.data
    levels = data.schema.levels[key] if isinstance(key, str) else data.levels[key]
    table = cross_table(data, key, FOLD, (len(levels), split.n_folds))
    if way is not None:
        table = table.reshape(-1, split.side, split.side).sum(axis=2 - way)
    return np.asarray((table > 0).sum(axis=1))


def nested_factors(split: Split) -> list[str]:
    """Factors of which no level is ever both trained on and predicted, as when they are the clusters."""
    ways = [None] if split.side == 1 else [0, 1]
    names = split.data.schema.levels
    return [name for name in names if any(_folds_per_level(split, name, way).max() == 1 for way in ways)]
