"""Sampling weights and clusters, which make rows worth less than their number.

A fit solves its weighted equations as if rows were independent, so its target stays the population's mean
outcome given the covariates. Only the amount of smoothing allows for the design, in two steps.

Bandwidths are learned on strata, as in the analysis of variance: the clusters' means, and the rows'
distances from those. Each stratum has its own noise and its own coefficients, so a covariate is kept if it
matters in either. Then each column's penalty is multiplied by that column's design effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.engine.inference.sandwich import membership
from gkrls_causal.findings import thresholds

AVERAGING = Role("averaging weight")
"""The sampling weights, where the fit's own are more than that, as in the R-learner's last stage."""

# Of all the noise. A target that is constant within clusters would otherwise have none there.
_LEAST_WITHIN = 0.1
# So many clusters' worth of belief that the covariates explain none of the clusters' differences.
_PRIOR_CLUSTERS = 2.0


@dataclass(frozen=True)
class Stratum:
    """A linear map from rows, on the last axis, to units whose noise has equal variance.

    The rows lose their means in the clusters `removed`, and are then averaged within `means`, if given.
    """

    removed: Sequence[Any]
    means: Any
    scales: Vector | float = 1.0

    def __call__(self, values: Matrix) -> Matrix:
        values = _without_means(values.T, self.removed)
        return np.asarray((values if self.means is None else self.means @ values).T * self.scales)

    def adjoint(self, values: Matrix) -> Matrix:
        values = (values * self.scales).T
        return _without_means(values if self.means is None else self.means.T @ values, self.removed[::-1]).T

    def restored(self, values: Vector) -> Vector:
        """The part of the rows that gave these values."""
        return self.adjoint(values / self.scales**2)


def _without_means(values: Matrix, ways: Sequence[Any]) -> Matrix:
    for means in ways:
        values = values - means.T @ (means @ values)
    return values


class _Way(NamedTuple):
    """One clustering. `means` has orthonormal rows; `counts` is how much each cluster counts."""

    means: Any
    weight: Vector
    size: Vector
    counts: Vector
    df: float


@dataclass(frozen=True)
class Dependence:
    """The design of a sample of `share` of the rows. `sampling` has mean 1."""

    sampling: Vector
    weight_effect: float
    """Kish's design effect: how many rows are worth one."""
    ways: Sequence[_Way]
    share: float

    @classmethod
    def of(cls, block: Block, clusters: Sequence[Role], n_rows: int) -> "Dependence":
        sampling, weight = block.get(AVERAGING, block[WEIGHT]), block[WEIGHT]
        sampling = sampling / sampling.mean()
        effect = max(float(weight @ sampling / weight.sum()), 1.0)
        ways: list[_Way] = []
        for codes in sorted((block[role] for role in clusters), key=lambda codes: len(np.unique(codes))):
            way = _way(codes, sampling, ways)
            if (
                way.df > 1.5
                and len(sampling) - way.df - sum(x.df for x in ways) >= thresholds.FEWEST_WITHIN_DF
            ):
                ways.append(way)
        return cls(
            sampling,
            effect if effect > thresholds.NEGLIGIBLE_DESIGN_EFFECT else 1.0,
            ways,
            len(sampling) / n_rows,
        )

    @property
    def matters(self) -> bool:
        return bool(self.ways) or self.weight_effect > 1

    @property
    def df(self) -> Vector:
        """The effective number of units within clusters, and then between them."""
        within = (len(self.sampling) - sum(way.df for way in self.ways)) / self.weight_effect
        return np.array([within, *(way.df * way.counts.mean() for way in self.ways)])

    def _variances(self, noise: Vector) -> list[Any]:
        """Of a row, and then of each way's cluster means, from the `noise` that rows and clusters add."""
        return [noise[0], *(own + noise[0] / way.size for own, way in zip(noise[1:], self.ways, strict=True))]

    def strata(self, noise: Vector) -> list[tuple[Stratum, float]]:
        """Each stratum, scaled to the variance `noise.sum()`, with its part of the log likelihood's constant.

        They take rows that are already multiplied by the root of their weight over `weight_effect`.
        """
        unit, (within, *between), every = noise.sum(), self._variances(noise), [x.means for x in self.ways]
        found = [(Stratum(every, None, np.sqrt(unit / within)), self.df[0] * np.log(within) / 2)]
        for j, (way, variance) in enumerate(zip(self.ways, between, strict=True)):
            scales = np.sqrt(unit / variance * way.counts * self.weight_effect / way.weight)
            found.append(
                (Stratum(every[:j], way.means, scales), self.df[j + 1] * np.log(variance).mean() / 2)
            )
        return found

    def first_noise(self, rows: Vector, total: float | None) -> Vector:
        """The noise if the covariates explained nothing of these weighted rows."""
        root = np.sqrt(self.sampling)
        rows = rows - root * (root @ rows) / len(root)
        noise = np.full(1 + len(self.ways), max(rows @ rows / self.df.sum(), 1e-200))
        for _ in range(3):
            squares = np.array([np.sum(stratum(rows) ** 2) for stratum, _ in self.strata(noise)])
            noise = self.next_noise(noise, squares, np.arange(len(noise)) == 1, None, total)
        return noise

    def next_noise(
        self, noise: Vector, squares: Vector, edf: Vector, first: Vector | None, total: float | None
    ) -> Vector:
        """The noise at which each stratum's residual `squares` would be as large as expected.

        `total` is the noise's sum if the family fixes it. `first` keeps a fit that passes through every
        cluster's mean from concluding that clusters have no noise.
        """
        now, spare = self._variances(noise), np.maximum(self.df - edf, 0.5)
        ratios = squares / noise.sum() / spare
        renewed = noise * np.append(ratios[0], np.ones(len(self.ways)))
        for j, way in enumerate(self.ways, 1):
            ratio = ratios[j]
            if first is not None:
                prior = np.mean(self._variances(first)[j] / now[j])
                # Where the covariates explain nearly everything, the prior must not drown the data.
                prior = min(prior, 4 * ratio)
                ratio = (ratio * spare[j] + _PRIOR_CLUSTERS * prior) / (spare[j] + _PRIOR_CLUSTERS)
            precision = way.counts / now[j] ** 2
            renewed[j] = max(precision @ (ratio * now[j] - renewed[0] / way.size) / precision.sum(), 0)
        renewed[0] = max(renewed[0], _LEAST_WITHIN * renewed[1:].sum(), 1e-200)
        return renewed if total is None else renewed * total / renewed.sum()

    def design_effects(self, columns: Matrix, weight: Vector, noise: Vector) -> Vector:
        """For each centred column, the variance of its weighted sum of errors over its information."""
        scaled = columns * np.sqrt(weight)[:, None]
        information, by_rows = np.sum(scaled**2, axis=0), self.sampling @ scaled**2
        variance = by_rows * noise.sum()
        for own, way in zip(noise[1:], self.ways, strict=True):
            # The sample holds `share` of the rows, and the square of that of the pairs.
            pairs = (way.weight @ (way.means @ scaled) ** 2 - by_rows) / self.share
            variance += own * np.maximum(pairs, -by_rows)
        ratios = np.divide(variance / noise.sum(), information, out=np.ones(len(variance)), where=by_rows > 0)
        return np.asarray(np.maximum(ratios, _LEAST_WITHIN))


def _way(codes: Indices, sampling: Vector, coarser: Sequence[_Way]) -> _Way:
    members = membership(codes)[1]
    weight = members @ sampling
    means = (members * np.sqrt(sampling)).tocsr() * (1 / np.sqrt(weight))[:, None]
    typical = weight / members.sum(axis=1)
    way = _Way(
        means=means.tocsr(),
        weight=weight,
        size=weight**2 / (members @ sampling**2),
        counts=typical * typical.sum() / (typical @ typical),
        df=len(weight),
    )
    return way._replace(df=way.df - sum(((way.means @ other.means.T) ** 2).sum() for other in coarser))
