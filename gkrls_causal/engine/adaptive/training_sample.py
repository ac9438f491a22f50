"""The rows that an adaptive term learns from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.families.single import Family

_LEAST_CURVATURE = 1e-4


class Expanded(NamedTuple):
    """The residuals and weights of the least-squares problem that matches the likelihood at some fit."""

    residual: Vector
    weight: Vector
    loss: float
    """Twice the negative log likelihood at unit scale."""


@dataclass(frozen=True)
class TrainingSample:
    """Columns are stored as rows. The last `n_arms` of `x` mark treatment arms.

    `plain` holds the model's unpenalised columns, which are fitted alongside, and `offset` its other terms.
    """

    x: Matrix
    n_arms: int
    plain: Matrix
    offset: Vector
    y: Vector
    family: Family
    weight: Vector
    sampling: Vector
    """The part of `weight` that sets the target, and so says nothing about a row's precision."""
    clusters: Sequence[Indices]
    rows: Indices
    """Positions in the sample that these rows were taken from."""

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Indices) -> "TrainingSample":
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            plain=self.plain.take(rows, axis=1),
            offset=self.offset[rows],
            y=self.y[rows],
            weight=self.weight[rows],
            sampling=self.sampling[rows],
            clusters=[codes[rows] for codes in self.clusters],
            rows=self.rows[rows],
        )

    @property
    def is_gaussian(self) -> bool:
        return self.family.name == "gaussian"

    def level(self) -> Vector:
        """A constant fit, from which to start."""
        if self.is_gaussian:
            return np.full(len(self), np.average(self.y - self.offset, weights=self.weight))
        mean = np.array([(self.weight @ self.y + 0.5) / (self.weight.sum() + 1)])
        return np.full(len(self), self.family.start(mean, mean)[0, 0] - self.offset.mean())

    def expanded(self, fitted: Vector) -> Expanded:
        if self.is_gaussian:
            residual = self.y - self.offset - fitted
            return Expanded(residual, self.weight, float(np.dot(self.weight, residual**2)))
        eta = (self.offset + fitted)[:, None]
        loss, score, observed = self.family.likelihood(self.y, eta)
        information = observed if self.family.reports_observed else self.family.information(self.y, eta)
        curvature = np.maximum(information[:, 0, 0], _LEAST_CURVATURE)
        return Expanded(score[:, 0] / curvature, curvature * self.weight, 2 * float(self.weight @ loss))

    def noise(self, residual: Vector, weight: Vector, df: float) -> float:
        """The variance of a residual of unit weight. Only for classes is it known."""
        if self.family.has_classes:
            return 1.0
        return float(weight @ residual**2) / max(len(self) - df, 1.0) + 1e-300

    def pair_covariances(self, scaled: Vector) -> list[float]:
        """By way of clustering, the covariance of two rows of a cluster, from root-weighted residuals."""
        root, found = np.sqrt(self.sampling), []
        for codes in self.clusters:
            products = np.sum(np.bincount(codes, scaled * root) ** 2) - self.sampling @ scaled**2
            pairs = np.sum(np.bincount(codes, self.sampling) ** 2) - self.sampling @ self.sampling
            found.append(max(products / pairs, 0.0) if pairs > 1e-9 * len(self) else 0.0)
        return found
