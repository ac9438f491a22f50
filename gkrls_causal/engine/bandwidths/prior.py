"""The hierarchical prior on a kernel's log inverse length scales and log amplitudes."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gkrls_causal.arrays import Indices, Matrix, Vector

# Standard deviations on the log scale: of a group's common level, then of its members about that level.
_COMMON_LENGTH_SD, _LENGTH_SD = 1.5, 1.5
_COMMON_SIDE_SD, _SIDE_SD = 3.0, 1.2
_AMPLITUDE_SD = 3.0


class Prior(NamedTuple):
    mean: Vector
    precision: Matrix

    @classmethod
    def of(cls, n_lengths: int, side_kinds: Indices, pooled: bool = False) -> "Prior":
        """Centred on a smooth kernel as large as the noise. Side groups of one kind share a common level.

        The centre's bandwidth is twice the mean squared distance between rows. `pooled` ties the lengths.
        """
        alike = side_kinds[:, None] == side_kinds
        covariance = block_diag(
            _COMMON_LENGTH_SD**2 + (1e-3 if pooled else _LENGTH_SD) ** 2 * np.eye(n_lengths),
            _AMPLITUDE_SD**2,
            _COMMON_SIDE_SD**2 * alike + _SIDE_SD**2 * np.eye(len(side_kinds)),
        )
        lengths = np.full(n_lengths, -np.log(4 * n_lengths) / 2)
        sides = np.full(len(side_kinds), -np.log(10 * n_lengths) / 2)
        return cls(np.concatenate([lengths, [0.0], sides]), np.linalg.inv(covariance))

    def loss(self, theta: Vector) -> float:
        return float((theta - self.mean) @ self.precision @ (theta - self.mean) / 2)
