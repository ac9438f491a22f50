"""Who is reweighted, to look like whom, and how far any weights leave them apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Array, Indices, Vector
from gkrls_causal.kbal.solver.basis import Basis


@dataclass(frozen=True)
class Groups:
    """The rows sorted by arm, so that an arm of any array is a view and never a copy.

    Every vector here is in that order. `base` sums to 1 within each arm, and `target` over all rows.
    """

    order: Indices
    arms: tuple[slice, ...]
    """Each arm's rows, by its code."""
    target_arm: int | None
    """The arm that keeps its weights while the others are made to look like it. None is everybody."""
    sampling: Vector
    base: Vector

    @classmethod
    def of(
        cls, arm: Indices, target_arm: int | None, sampling: Vector, base: Vector | None = None
    ) -> "Groups":
        sizes = np.bincount(arm)
        # With the target last, swapping the arms' names changes nothing, not even the random pivots.
        place = np.argsort(np.argsort(np.arange(len(sizes)) == target_arm, kind="stable"))
        order = np.argsort(place[arm], kind="stable")
        stops = np.cumsum(sizes[np.argsort(place)])[place]
        arms = tuple(slice(int(stop - size), int(stop)) for stop, size in zip(stops, sizes, strict=True))
        base = sampling if base is None else np.where(arm == target_arm, sampling, sampling * base)
        return cls(order, arms, target_arm, sampling[order], base[order]).repeated(np.ones(len(arm)))

    def repeated(self, counts: Vector) -> "Groups":
        """The same groups with each row counted `counts` times, as in a bootstrap draw."""
        return replace(self, sampling=self.sampling * counts, base=self.normalised(self.base * counts))

    def normalised(self, weights: Vector) -> Vector:
        """Weights that sum to 1 within each arm."""
        scaled = np.empty(len(weights))
        for rows in self.arms:
            scaled[rows] = weights[rows] / weights[rows].sum()
        return scaled

    @property
    def target_rows(self) -> slice:
        return slice(0, len(self.order)) if self.target_arm is None else self.arms[self.target_arm]

    @property
    def target(self) -> Vector:
        target = np.zeros(len(self.order))
        target[self.target_rows] = self.sampling[self.target_rows]
        return np.asarray(target / target.sum())

    @property
    def reweighted(self) -> dict[int, slice]:
        return {code: rows for code, rows in enumerate(self.arms) if code != self.target_arm}

    def unsorted(self, values: Array) -> Array:
        """Per-row values back in the order of the data."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def n_carrying(weights: Vector, share: float = 0.9) -> int:
    """The fewest rows that hold `share` of the weight."""
    held = np.cumsum(np.sort(weights)[::-1])
    return int(np.searchsorted(held, share * held[-1] * (1 - 1e-12))) + 1


def kernel_distances(basis: Basis, groups: Groups, candidates: Sequence[Vector]) -> tuple[Vector, Vector]:
    """The bias bound and the L1 distance of each set of weights, summed over the reweighted arms.

    With a an arm's weights less the target's, the bound is sqrt(a'Ka). L1 is the summed absolute gap between
    the kernel densities of the arm and of the target, each normalised to sum 1 over the rows.
    """
    target = groups.target
    wanted = basis.product(groups.target_rows, target[groups.target_rows, None])[:, 0]
    bounds, l1 = np.zeros((2, len(candidates)))
    for rows in groups.reweighted.values():
        weights = np.column_stack([candidate[rows] for candidate in candidates])
        for i, density in enumerate(basis.product(rows, weights).T):
            gap = density - wanted
            bounds[i] += np.sqrt(max(weights[:, i] @ gap[rows] - target @ gap, 0))
            # A kernel that is not a density, such as the linear one, has no L1 distance.
            with np.errstate(divide="ignore", invalid="ignore"):
                l1[i] += np.abs(density / density.sum() - wanted / wanted.sum()).sum()
    return bounds, l1
