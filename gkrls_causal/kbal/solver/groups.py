"""Who is reweighted, and to look like whom."""

from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Array, Indices, Vector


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
