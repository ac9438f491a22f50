"""The hierarchical prior on a kernel's log inverse length scales and log amplitudes."""

from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector

# Standard deviations on the log scale: of a group's common level, then of its members about that level.
_COMMON_LENGTH_SD, _LENGTH_SD = 1.5, 1.5
_COMMON_SIDE_SD, _SIDE_SD = 3.0, 1.2
_AMPLITUDE_SD = 3.0
_POOLED_SD = 1e-3


class Prior(NamedTuple):
    """A normal whose precision is diag(own) - shared @ shared.T. `shared` has a column for each level."""

    mean: Vector
    own: Vector
    shared: Matrix

    @classmethod
    def of(cls, n_lengths: int, side_kinds: Indices, pooled: Mask | bool = False) -> "Prior":
        """Centred on a smooth kernel as large as the noise. Side groups of one kind share a common level.

        The centre's bandwidth is twice the mean squared distance between rows. `pooled` lengths are tied.
        """
        sizes = [n_lengths, 1, len(side_kinds)]
        mean = np.repeat([-np.log(4 * n_lengths) / 2, 0.0, -np.log(10 * n_lengths) / 2], sizes)
        own = np.repeat([_LENGTH_SD, _AMPLITUDE_SD, _SIDE_SD], sizes) ** -2.0
        own[:n_lengths] = np.where(pooled, _POOLED_SD**-2, own[0])
        levels = np.concatenate([np.zeros(n_lengths), [-1], 1 + side_kinds])
        kinds = np.unique(levels[levels >= 0])
        members = own[:, None] * (levels[:, None] == kinds)
        common = np.where(kinds == 0, _COMMON_LENGTH_SD, _COMMON_SIDE_SD) ** -2.0
        return cls(mean, own, members / np.sqrt(common + members.sum(axis=0)))

    def gradient(self, theta: Vector) -> Vector:
        gap = theta - self.mean
        return np.asarray(self.own * gap - self.shared @ (gap @ self.shared))

    def loss(self, theta: Vector) -> float:
        return float((theta - self.mean) @ self.gradient(theta) / 2)

    def covariance(self, contrasts: Matrix) -> Matrix:
        """Of these combinations of the parameters."""
        plain, levels = contrasts / self.own[:, None], self.shared / self.own[:, None]
        inner, through = np.eye(levels.shape[1]) - self.shared.T @ levels, self.shared.T @ plain
        return np.asarray(contrasts.T @ plain + through.T @ np.linalg.solve(inner, through))

    def solve(self, diagonal: Vector, block: Matrix, at: Indices, right: Matrix) -> Matrix:
        """inv(precision + diag(diagonal) + block) @ right, where `block` lies in the rows and columns `at`.

        By Woodbury's identity only the block is factored. An infinite diagonal holds its parameter still.
        """
        diagonal, both = diagonal + self.own, np.column_stack([right, self.shared])
        solved = both / diagonal[:, None]
        solved[at] = np.linalg.solve(block + np.diag(diagonal[at]), both[at])
        plain, levels = solved[:, : right.shape[1]], solved[:, right.shape[1] :]
        inner = np.eye(levels.shape[1]) - self.shared.T @ levels
        return np.asarray(plain + levels @ np.linalg.solve(inner, self.shared.T @ plain))
