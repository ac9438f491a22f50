"""Outcomes whose means are probabilities: proportions, and three or more classes, coded from 0."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.engine.families.single import (
    CERTAIN_LOSS,
    LINKS,
    SMALLEST_PROBABILITY,
    Binomial,
    Family,
    Likelihood,
    Scaled,
    logistic_density,
)

TRIALS = Role("trials")

_NEWTON_STEPS = 50
# The intercept takes the place of the first cut point, which mgcv fixes here.
IMPOSSIBLE = 1e-5
"""A class with a smaller chance may have a coefficient that is running off to infinity."""
_FIRST_CUT = -1.0


class _Proportion(Family):
    links, means = Binomial.links, "probability"

    def mean(self, eta: Matrix) -> Matrix:
        return Binomial(self.link).mean(eta)

    def start(self, y: Vector, average: Vector) -> Matrix:
        # A sample's average may be 1.
        return super().start(y, np.minimum(average, 1 - 1e-9))


@dataclass(frozen=True)
class BinomialCounts(_Proportion):
    """The outcome is the share of successes, and each row's weight includes its trials.

    Weights are scaled to average 1, so the likelihood is that of a row with `mean_trials`.
    """

    mean_trials: float = 1.0
    name = "binomial_counts"

    @property
    def title(self) -> str:
        return "binomial"

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        trial, size = Binomial(self.link), self.mean_trials
        won, lost = trial.likelihood(np.ones(len(y)), eta), trial.likelihood(np.zeros(len(y)), eta)
        loss, score, curvature = (
            size * (y * a.ravel() + (1 - y) * b.ravel()) for a, b in zip(won, lost, strict=True)
        )
        return Likelihood.single(loss - size * (special.entr(y) + special.entr(1 - y)), score, curvature)

    def variance(self, mean: Matrix) -> Matrix:
        return np.asarray(mean * (1 - mean) / self.mean_trials)

    def relative_trials(self, block: Block) -> Vector | float:
        return np.asarray(block[TRIALS] / self.mean_trials) if TRIALS in block else 1.0

    def log_density(self, y: Vector, eta: Matrix, scale: float, block: Block) -> Vector:
        trials, mean = block[TRIALS], self.mean(eta)[:, 0]
        won = np.round(y * trials)
        ways = -np.log1p(trials) - special.betaln(won + 1, trials - won + 1)
        return np.asarray(ways + won * np.log(mean) + (trials - won) * np.log1p(-mean))

    def is_certain(self, y: Vector, mean: Matrix, loss: Vector) -> Mask:
        return np.asarray((loss < CERTAIN_LOSS * self.mean_trials) & ((y == 0) | (y == 1)))


class QuasiBinomial(Scaled, BinomialCounts):
    name, has_likelihood = "quasibinomial", False

    @property
    def title(self) -> str:
        return self.name

    def skew(self, y: Vector, mean: Matrix) -> Vector:
        mu = mean[:, 0]
        return np.asarray((y - mu) * (1 - 2 * mu) / (mu * (1 - mu)))


@dataclass(frozen=True)
class Beta(_Proportion):
    """Shapes mu * phi and (1 - mu) * phi, for the precision phi. The parameter is log phi."""

    parameters: tuple[float, ...] = (0.0,)
    name, is_concave = "beta", False

    @classmethod
    def from_sample(cls, link: str, y: Vector) -> "Beta":
        precision = y.mean() * (1 - y.mean()) / max(y.var(), 1e-300) - 1
        return cls(link, (float(np.log(np.clip(precision, 0.1, 1e6))),))

    @property
    def precision(self) -> float:
        return float(np.exp(self.parameters[0]))

    @property
    def estimates(self) -> dict[str, float]:
        return {"precision": self.precision}

    @property
    def is_noiseless(self) -> bool:
        return self.parameters[0] == self.largest_parameter

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        link, mu = LINKS[self.link], self.mean(eta)[:, 0]
        score = self.precision * self._surprise(y, mu) * link.slope(eta[:, 0])
        curvature = self.information(y, eta).ravel()
        if not self.positive_curvature:
            curvature -= score * link.bend(eta[:, 0])
        return Likelihood.single(self._loss(y, mu), score, curvature)

    def variance(self, mean: Matrix) -> Matrix:
        return np.asarray(mean * (1 - mean) / (1 + self.precision))

    def information(self, y: Vector, eta: Matrix) -> Array:
        return np.asarray((self.precision * self.jacobian(eta)) ** 2 * self._spread(self.mean(eta))[:, None])

    def saturated_loss(self, y: Vector) -> Vector:
        """The mean that suits a row best is not y, but where the expected logit is the row's own."""
        phi = self.precision
        mu = (y * phi + 0.2) / (phi + 0.4)
        for _ in range(_NEWTON_STEPS):
            step = self._surprise(y, mu) / (phi * self._spread(mu) * mu * (1 - mu))
            mu = special.expit(special.logit(mu) + np.clip(step, -1, 1))
            if np.abs(step).max() < 1e-4:
                break
        return self._loss(y, mu)

    def _loss(self, y: Vector, mu: Vector) -> Vector:
        a, b = self.precision * mu, self.precision * (1 - mu)
        return np.asarray(special.betaln(a, b) - (a - 1) * np.log(y) - (b - 1) * np.log1p(-y))

    def _surprise(self, y: Vector, mu: Vector) -> Vector:
        """logit(y) less its expectation."""
        expected = special.digamma(self.precision * mu) - special.digamma(self.precision * (1 - mu))
        return np.asarray(special.logit(y) - expected)

    def _spread(self, mu: Array) -> Array:
        """The variance of logit(y)."""
        return np.asarray(special.zeta(2, self.precision * mu) + special.zeta(2, self.precision * (1 - mu)))


@dataclass(frozen=True)
class _Classes(Family):
    n_classes: int = 3
    links, has_classes = ("logit",), True
    means = "probability"

    def indicators(self, y: Vector) -> Matrix:
        return np.asarray(y[:, None] == np.arange(self.n_classes), dtype=float)

    def variance(self, mean: Matrix) -> Matrix:
        return np.asarray(mean * (1 - mean))

    def information(self, y: Vector, eta: Matrix) -> Array:
        """Observed, as in mgcv. For the multinomial the expected one is the same."""
        return self.likelihood(y, eta).curvature


def _inside(probabilities: Matrix) -> Matrix:
    return np.asarray(np.clip(probabilities, SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY))


class Multinomial(_Classes):
    """One linear predictor for each class but the first: its log odds against that one."""

    name = "multinomial"

    @property
    def n_predictors(self) -> int:
        return self.n_classes - 1

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        observed, logs = self.indicators(y), self._log_probabilities(eta)
        score = (observed - np.exp(logs))[:, 1:]
        return Likelihood(-(observed * logs).sum(axis=1), score, self.jacobian(eta)[:, 1:])

    def start(self, y: Vector, average: Vector) -> Matrix:
        return np.tile(np.log(average[1:] / average[0]), (len(y), 1))

    def mean(self, eta: Matrix) -> Matrix:
        return _inside(np.exp(self._log_probabilities(eta)))

    def is_certain(self, y: Vector, mean: Matrix, loss: Vector) -> Mask:
        # Among several classes, one may be ruled out while none is certain.
        return np.asarray(mean.min(axis=1) < IMPOSSIBLE)

    def jacobian(self, eta: Matrix) -> Array:
        p = self.mean(eta)
        return np.asarray(p[:, :, None] * (np.eye(self.n_classes)[:, 1:] - p[:, None, 1:]))

    def _log_probabilities(self, eta: Matrix) -> Matrix:
        return np.asarray(special.log_softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1))


class Ordered(_Classes):
    """P(y <= k) = expit(cut_k - eta). The parameters are the logs of the gaps between cut points."""

    name = "ordered"
    # Only separated classes ask for a wider gap, and they would widen it for ever.
    largest_parameter = 4.0

    @classmethod
    def from_shares(cls, shares: Vector) -> "Ordered":
        gaps = np.diff(special.logit(np.cumsum(shares)[:-1]))
        return cls("logit", tuple(np.log(gaps)), len(shares))

    @property
    def cuts(self) -> Vector:
        return np.asarray(_FIRST_CUT + np.cumsum([0, *np.exp(self.parameters)]))

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        edges, code = self._edges(), y.astype(int)
        low, high = edges[code] - eta[:, 0], edges[code + 1] - eta[:, 0]
        gap = np.diff(edges)[code]
        # expit(high) - expit(low), factored so that it keeps its digits in both tails.
        loss = -special.log_expit(high) - special.log_expit(-low) - np.log(-np.expm1(-gap))
        score = special.expit(low) - special.expit(-high)
        curvature = logistic_density(low) + logistic_density(high)
        return Likelihood(loss, score[:, None], curvature[:, None, None])

    def start(self, y: Vector, average: Vector) -> Matrix:
        return np.full((len(y), 1), _FIRST_CUT - special.logit(average[0]))

    def mean(self, eta: Matrix) -> Matrix:
        return _inside(np.diff(special.expit(self._edges() - eta), axis=1))

    def jacobian(self, eta: Matrix) -> Array:
        return -np.diff(logistic_density(self._edges() - eta), axis=1)[:, :, None]

    def _edges(self) -> Vector:
        return np.array([-np.inf, *self.cuts, np.inf])
