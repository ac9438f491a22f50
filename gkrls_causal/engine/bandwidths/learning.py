"""Learning bandwidths and amplitudes: damped Newton steps on the evidence, under a hierarchical prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.bandwidths.dependence import Dependence
from gkrls_causal.engine.bandwidths.evidence import Evidence, Response, Sample
from gkrls_causal.engine.bandwidths.prior import Prior
from gkrls_causal.engine.families.single import Family
from gkrls_causal.kernels.cholesky import pivoted_cholesky

_FIRST_LANDMARKS = 48
_MOST_LANDMARKS = 400
_NEGLIGIBLE_EDF = 0.1
_LARGEST_LOG_AMPLITUDE = 9.0
# All in log likelihood.
_WORTHWHILE_GAIN = 4.0
_TOLERANCE = 0.1
_TOLERANCE_PER_ROW = 5e-5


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
    noise: Vector
    """The variance that each row adds, and then each way of clustering, up to a common factor."""
    penalty: float
    """The penalty at which the amplitudes mean what they did here."""


def pivots_for(points: Matrix, count: int, signal: float, rng: np.random.Generator) -> Indices:
    """Up to `count` landmarks for a kernel whose prior variance, over the noise's, sums to `signal`.

    The part of that sum which the landmarks leave unexplained bounds the degrees of freedom that they miss.
    """
    return pivoted_cholesky(points, count, rng, tolerance=min(_NEGLIGIBLE_EDF / signal, 0.05)).pivots


class _Search:
    """A non-Gaussian outcome enters as its working response. Each step renews that, and the noise."""

    def __init__(
        self, sample: Sample, outcome: Outcome, dependence: Dependence, prior: Prior, rng: np.random.Generator
    ) -> None:
        self.sample, self.outcome, self.prior, self.rng = sample, outcome, prior, rng
        self.theta, self.eta, self.dependence = prior.mean, outcome.start, dependence
        working, weights = self._working()
        self.mean_weight = float(weights.mean())
        # Counts may be overdispersed, so only classes have their scale taken as known.
        self.scale = 1 / self.mean_weight if outcome.family.has_classes else None
        self.noise = self.first_noise = np.ones(1)
        if dependence.ways:
            rows = working[:, 0] * np.sqrt(weights[:, 0] / self.mean_weight / dependence.weight_effect)
            self.noise = self.first_noise = dependence.first_noise(rows, self.scale)
        self._respond()
        self.settled = outcome.family.name == "gaussian" and not dependence.ways

    def _working(self) -> tuple[Matrix, Matrix]:
        family, y = self.outcome.family, self.outcome.y
        curvature = np.einsum("naa->na", family.information(y, self.eta))
        curvature = np.maximum(curvature, 1e-4 * curvature.mean())
        response = self.eta - self.outcome.offset + family.likelihood(y, self.eta).score / curvature
        return response, curvature * self.outcome.weights[:, None]

    def _respond(self) -> None:
        """One response for each linear predictor, or with clusters one for each stratum."""
        dependence = self.dependence
        self.working, weights = self._working()
        pairs = [*zip(self.working.T, weights.T / self.mean_weight / dependence.weight_effect, strict=True)]
        self.constant = 0.0
        if not dependence.ways:
            self.responses = [Response(self.sample, *pair, self.scale, dependence.df[0]) for pair in pairs]
            return
        [pair], (strata, constants) = pairs, zip(*dependence.strata(self.noise), strict=True)
        self.responses = [Response(self.sample, *pair, self.noise.sum(), stratum=each) for each in strata]
        self.constant = sum(constants)

    def _evaluate(self, theta: Vector, landmarks: Indices) -> tuple[float, list[Evidence]]:
        parts = [Evidence(self.sample, response, landmarks, theta) for response in self.responses]
        return sum(part.loss for part in parts) + self.prior.loss(theta) + self.constant, parts

    def _reweight(self, parts: Sequence[Evidence]) -> float:
        """Take one step of IRLS and of the noise, and return its squared length in standard errors."""
        moved = 0.0 if self.outcome.family.name == "gaussian" else self._step_predictor(parts)
        if self.dependence.ways:
            squares, edf = np.transpose([(part.residual @ part.residual, part.edf) for part in parts])
            before = np.cumsum(self.noise)
            self.noise = self.dependence.next_noise(self.noise, squares, edf, self.first_noise, self.scale)
            moved += float(self.dependence.df @ np.log(np.cumsum(self.noise) / before) ** 2 / 2)
        self._respond()
        return moved

    def _step_predictor(self, parts: Sequence[Evidence]) -> float:
        restored = [x.response.stratum.restored(x.residual) for x in parts if x.response.stratum]
        whitened = np.column_stack([np.sum(restored, axis=0)] if restored else [x.residual for x in parts])
        parts = parts[: whitened.shape[1]]
        roots = np.column_stack([part.response.root for part in parts])
        reach = self.outcome.family.unit(self.eta) * (0.5 if self.outcome.family.link == "inverse" else 2.0)
        change = np.clip(self.working - whitened / roots + self.outcome.offset - self.eta, -reach, reach)
        # Classes are updated as if independent, which overshoots when there are several.
        self.eta = self.eta + change * (1.0 if len(parts) == 1 else 0.7)
        return float(np.sum((change * roots) ** 2 / [part.scale for part in parts]))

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
            gradient, information = map(sum, zip(*(part.derivatives() for part in self.parts), strict=True))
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
            if gain < max(tolerance, _TOLERANCE_PER_ROW * len(self.sample.x)) and moved < 2:
                return

    def try_missed_interactions(self, count: int) -> None:
        """Restart from any pairs of covariates whose product still predicts the residual.

        Among many covariates, a pure interaction gives the gradient almost nothing to follow.
        """
        x, n = self.sample.x, self.sample.n_lengths
        suspect = np.zeros(x.shape[1], bool)
        for part in self.parts:
            weighted = x * (part.response.spread(part.residual) * part.response.root)[:, None]
            squares = (weighted.T @ x) ** 2 / ((weighted**2).T @ x**2 + 1e-300)
            # Past the largest chi-square that so many pairs would give by chance.
            suspect |= (squares > 4 * np.log(x.shape[1]) + 2 * _WORTHWHILE_GAIN).any(axis=0)
        found = np.unique(self.sample.x_owners[suspect])
        if len(found) == 0:
            return
        before, restart = (self.theta, self.loss), self.theta.copy()
        restart[:n] -= 1
        restart[found] = np.maximum(self.theta[found], -np.log(4 * len(found)) / 2)
        restart[n] = max(restart[n], 0)
        self.theta = restart
        self.descend(self.pivots(count), most_steps=4, tolerance=1.0)
        if before[1] < self.loss:
            self.theta = before[0]

    def pool_lengths(self, common: Prior) -> None:
        """Move to one common length, unless the evidence, by Laplace's method, favours separate ones."""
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


def learn(
    sample: Sample, side_kinds: Indices, outcome: Outcome, dependence: Dependence, rng: np.random.Generator
) -> Learned:
    """The posterior mode, found on a few landmarks and then on more for as long as more help."""
    n_lengths, count = sample.n_lengths, _FIRST_LANDMARKS
    search = _Search(sample, outcome, dependence, Prior.of(n_lengths, side_kinds), rng)
    search.descend(search.pivots(count), most_steps=6, tolerance=1.0)
    search.try_missed_interactions(count)
    count *= 2
    search.descend(search.pivots(count), most_steps=15, tolerance=_TOLERANCE)
    while True:
        more = search.pivots(2 * count)
        gain = search.gain_from(more) if len(more) > count else 0.0
        if gain < _WORTHWHILE_GAIN or 2 * count > _MOST_LANDMARKS:
            break
        count *= 2
        search.descend(more, most_steps=10, tolerance=5 * _TOLERANCE)
    if n_lengths > 1:
        search.pool_lengths(Prior.of(n_lengths, side_kinds, pooled=True))
    count, enough = count if gain < 0.5 else 2 * count, gain < _WORTHWHILE_GAIN
    return Learned(search.theta, count, enough, search.eta, search.noise, search.mean_weight)
