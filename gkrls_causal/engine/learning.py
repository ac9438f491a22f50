"""Learning bandwidths and amplitudes: damped Newton steps on the evidence, under a hierarchical prior."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.evidence import Evidence, Response, Sample
from gkrls_causal.engine.families import Family
from gkrls_causal.kernels.cholesky import pivoted_cholesky


def _env(k, v):
    return float(os.environ.get(k, v))


# Prior standard deviations, on the log scale: of a group's common level, and of its members about it.
_COMMON_SD = _env("CSD", 2.0)
_LENGTH_SD = _env("LSD", 1.5)
_SIDE_SD = _env("SSD", 1.5)
_AMPLITUDE_SD = _env("ASD", 2.0)

_FIRST_LANDMARKS = int(_env("M0", 48))
_MOST_LANDMARKS = 400
_WORTHWHILE_GAIN = _env("WG", 5.0)
_TOLERANCE = _env("TOL", 0.1)
_NEGLIGIBLE_EDF = _env("NE", 0.1)
_LARGEST_LOG_AMPLITUDE = 9.0


class Prior(NamedTuple):
    mean: Vector
    precision: Matrix

    @classmethod
    def of(cls, n_lengths: int, side_kinds: Indices, length_sd: float) -> "Prior":
        """Centred on a bandwidth equal to the number of covariates, and on a signal the size of the noise."""
        alike = side_kinds[:, None] == side_kinds
        covariance = block_diag(
            _COMMON_SD**2 + length_sd**2 * np.eye(n_lengths),
            _AMPLITUDE_SD**2,
            _COMMON_SD**2 * alike + _SIDE_SD**2 * np.eye(len(side_kinds)),
        )
        lengths = np.full(n_lengths, -np.log(_env("B0", 2) * n_lengths) / 2)
        sides = np.full(len(side_kinds), np.log(_env("S0", 0.3)) - np.log(n_lengths) / 2)
        return cls(np.concatenate([lengths, [0.0], sides]), np.linalg.inv(covariance))

    def loss(self, theta: Vector) -> float:
        return float((theta - self.mean) @ self.precision @ (theta - self.mean) / 2)


@dataclass(frozen=True)
class Outcome:
    """The outcome of the sample's rows. `offset` is what the model's other terms explain."""

    family: Family
    y: Vector
    weights: Vector
    offset: Matrix
    start: Matrix


class Learned(NamedTuple):
    theta: Vector
    n_landmarks: int
    enough: bool
    """Whether more landmarks stopped helping on these rows."""
    predictor: Matrix


def pivots_for(points: Matrix, count: int, signal: float, rng: np.random.Generator) -> Indices:
    """Up to `count` landmarks for a kernel whose prior variance, over the noise's, sums to `signal`.

    The part of that sum which the landmarks leave unexplained bounds the degrees of freedom that they miss.
    """
    return pivoted_cholesky(points, count, rng, tolerance=min(_NEGLIGIBLE_EDF / signal, 0.05)).pivots


class _Search:
    """A non-Gaussian outcome enters as its working response, which is renewed after each step."""

    def __init__(self, sample: Sample, outcome: Outcome, prior: Prior, rng: np.random.Generator) -> None:
        self.sample, self.outcome, self.prior, self.rng = sample, outcome, prior, rng
        self.theta, self.eta = prior.mean, outcome.start
        self.mean_weight = float(self._working()[1].mean())
        self.responses = self._responses()
        self.settled = outcome.family.name == "gaussian"

    def _working(self) -> tuple[Matrix, Matrix]:
        family, y = self.outcome.family, self.outcome.y
        curvature = np.einsum("naa->na", family.information(y, self.eta))
        curvature = np.maximum(curvature, 1e-4 * curvature.mean())
        response = self.eta - self.outcome.offset + family.likelihood(y, self.eta).score / curvature
        return response, curvature * self.outcome.weights[:, None]

    def _responses(self) -> list[Response]:
        # Counts may be overdispersed, so only classes have their scale taken as known.
        scale = 1 / self.mean_weight if self.outcome.family.has_classes else None
        self.working, weights = self._working()
        pairs = zip(self.working.T, weights.T / self.mean_weight, strict=True)
        return [Response(self.sample, y, weight, scale) for y, weight in pairs]

    def _evaluate(self, theta: Vector, landmarks: Indices) -> tuple[float, list[Evidence]]:
        parts = [Evidence(self.sample, response, landmarks, theta) for response in self.responses]
        return sum(part.loss for part in parts) + self.prior.loss(theta), parts

    def _reweight(self, parts: Sequence[Evidence]) -> float:
        """Take one step of IRLS, and return its squared length in standard errors."""
        residuals = np.column_stack([part.residual / part.response.root for part in parts])
        unit = self.outcome.family.unit(self.eta)
        reach = unit * (0.5 if self.outcome.family.link == "inverse" else 2.0)
        change = np.clip(self.working - residuals + self.outcome.offset - self.eta, -reach, reach)
        # Classes are updated as if independent, which overshoots when there are several.
        self.eta = self.eta + change * (1.0 if len(parts) == 1 else 0.7)
        self.responses = self._responses()
        return float(
            sum(np.sum((c * p.response.root) ** 2) / p.scale for c, p in zip(change.T, parts, strict=True))
        )

    def pivots(self, count: int) -> Indices:
        """Landmarks for the current bandwidths: fewer than `count` if those miss next to nothing."""
        amplitude = self.sample.split(self.theta)[1]
        return pivots_for(self.sample.points(self.theta), count, len(self.sample.x) * amplitude**2, self.rng)

    def gain_from(self, landmarks: Indices) -> float:
        return self.loss - self._evaluate(self.theta, landmarks)[0]

    def descend(self, landmarks: Indices, most_steps: int, tolerance: float) -> None:
        self.landmarks, damping = landmarks, 1.0
        self.loss, self.parts = self._evaluate(self.theta, landmarks)
        for _ in range(most_steps):
            moved = 0.0
            if not self.settled:
                moved = self._reweight(self.parts)
                self.loss, self.parts = self._evaluate(self.theta, landmarks)
            gradient, information = map(sum, zip(*(part.derivatives for part in self.parts), strict=True))
            gradient = gradient + self.prior.precision @ (self.theta - self.prior.mean)
            self.curvature = information + self.prior.precision
            gain = 0.0
            for _ in range(5):
                step = -np.linalg.solve(self.curvature + damping * np.eye(len(gradient)), gradient)
                trial = np.clip(self.theta + np.clip(step, -1, 1), -20, _LARGEST_LOG_AMPLITUDE)
                loss, parts = self._evaluate(trial, landmarks)
                if loss < self.loss:
                    promised = -gradient @ step / 2
                    gain, self.theta, self.loss, self.parts = self.loss - loss, trial, loss, parts
                    damping = damping / 3 if gain > 0.5 * promised else 2 * damping + 0.5
                    break
                damping = 5 * damping + 2
            if gain < tolerance and moved < 2:
                return

    def pool_lengths(self, common: Prior) -> None:
        """Move to one common length, unless the Laplace approximation to the evidence favours separate ones."""
        n = self.sample.n_lengths
        contrasts = np.diff(np.eye(len(self.theta))[:n], axis=0)
        before = contrasts @ np.linalg.solve(self.prior.precision, contrasts.T)
        after = contrasts @ np.linalg.solve(self.curvature, contrasts.T)
        occam = (np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]) / 2
        gaps = contrasts @ self.theta
        if gaps @ np.linalg.solve(after, gaps) / 2 > occam + _WORTHWHILE_GAIN:
            return
        separate, bar = self.theta, self.loss + occam
        self.prior, self.settled = common, True
        self.theta = np.append(np.full(n, np.log(np.mean(np.exp(2 * separate[:n]))) / 2), separate[n:])
        self.descend(self.landmarks, most_steps=3, tolerance=0.5)
        pooled = np.append(np.full(n, self.theta[:n].mean()), self.theta[n:])
        self.theta = pooled if self.loss < bar else separate


def starting_point(sample: Sample, side_kinds: Indices) -> Vector:
    return Prior.of(sample.n_lengths, side_kinds, _LENGTH_SD).mean


def learn(sample: Sample, side_kinds: Indices, outcome: Outcome, rng: np.random.Generator) -> Learned:
    """The posterior mode. `side_kinds` says which side groups are alike, and so share a common level."""
    n_lengths = sample.n_lengths
    search = _Search(sample, outcome, Prior.of(n_lengths, side_kinds, _LENGTH_SD), rng)
    count = _FIRST_LANDMARKS
    search.descend(search.pivots(count), most_steps=int(_env("I0", 6)), tolerance=1.0)
    count *= 2
    search.descend(search.pivots(count), most_steps=15, tolerance=_TOLERANCE)
    while True:
        more = search.pivots(2 * count)
        gain = search.gain_from(more) if len(more) > count else 0.0
        if gain < _WORTHWHILE_GAIN or 2 * count > _MOST_LANDMARKS:
            break
        count *= 2
        search.descend(more, most_steps=10, tolerance=5 * _TOLERANCE)
    if n_lengths > 1 and _env("POOL", 1):
        search.pool_lengths(Prior.of(n_lengths, side_kinds, length_sd=1e-3))
    return Learned(search.theta, count if gain < 0.5 else 2 * count, gain < _WORTHWHILE_GAIN, search.eta)
