"""Outcome distributions with one mean per row.

Linear predictors have shape (rows, predictors) in every family, so that one solver serves them all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from scipy import special
from scipy.optimize import brentq

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.compute.rows import Block

SMALLEST_PROBABILITY = 1e-15
CERTAIN_LOSS = 1e-6
_BLUR_NODES = 15


class Link(NamedTuple):
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    predictor: Callable[[Array], Array]
    bend: Callable[[Array], Array]
    """The derivative of the log of `slope`."""


def _exp(eta: Array) -> Array:
    # Capped so that a wild trial step gives a huge loss, not an overflow.
    return np.asarray(np.exp(np.clip(eta, -300, 300)))


def logistic_density(eta: Array) -> Array:
    tail = np.exp(-np.abs(eta))
    return np.asarray(tail / (1 + tail) ** 2)


LINKS = {
    "identity": Link(lambda eta: eta, np.ones_like, lambda mu: mu, np.zeros_like),
    "log": Link(_exp, _exp, np.log, np.ones_like),
    "inverse": Link(np.reciprocal, lambda eta: -1 / eta**2, np.reciprocal, lambda eta: -2 / eta),
    "logit": Link(special.expit, logistic_density, special.logit, lambda eta: -np.tanh(eta / 2)),
    "probit": Link(
        special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), special.ndtri, np.negative
    ),
    "cloglog": Link(
        lambda eta: -np.expm1(-_exp(eta)),
        lambda eta: _exp(eta - _exp(eta)),
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: 1 - _exp(eta),
    ),
}


class Likelihood(NamedTuple):
    """Each row's negative log-likelihood at unit scale, with minus its first and its second derivative."""

    loss: Vector
    score: Matrix
    curvature: Array

    @classmethod
    def single(cls, loss: Vector, score: Vector, curvature: Vector) -> "Likelihood":
        return cls(loss, score[:, None], curvature[:, None, None])


@dataclass(frozen=True)
class Family(ABC):
    link: str
    parameters: tuple[float, ...] = ()
    """Unconstrained parameters of the distribution, chosen along with the penalties."""
    positive_curvature: bool = field(default=False, kw_only=True)
    """Whether a family that is not concave gives a positive curvature in place of its own."""
    least_scale: float = field(default=1e-300, kw_only=True)
    """The least scale at which a quasi family chooses its penalties."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    has_scale: ClassVar[bool] = False
    has_classes: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    is_concave: ClassVar[bool] = True
    """Whether every row's log-likelihood is concave in the linear predictor."""
    means: ClassVar[Literal["real", "positive", "probability"]] = "positive"
    smallest_parameter: ClassVar[float] = -16.0
    largest_parameter: ClassVar[float] = 16.0

    @property
    def n_predictors(self) -> int:
        return 1

    @property
    def title(self) -> str:
        """The name by which the user asked for it."""
        return self.name

    @property
    def estimates(self) -> dict[str, float]:
        """The `parameters`, as they are reported."""
        return {}

    @property
    def dispersion(self) -> float:
        """The part of the scale that is already in the loss and the variance."""
        return 1.0

    @property
    def is_noiseless(self) -> bool:
        """Whether the `parameters` have left the outcome next to no variance."""
        return False

    @property
    def reports_observed(self) -> bool:
        """Whether `information` is the observed curvature, as it is for a canonical link."""
        return self.is_concave and self.link in ("logit", "inverse")

    @abstractmethod
    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood: ...

    def start(self, y: Vector, average: Vector) -> Matrix:
        """A first linear predictor, halfway between each outcome and the average one."""
        return LINKS[self.link].predictor((y[:, None] + average) / 2)

    def indicators(self, y: Vector) -> Matrix:
        """The outcome in the shape of `mean`."""
        return y[:, None]

    def mean(self, eta: Matrix) -> Matrix:
        return LINKS[self.link].mean(eta)

    def jacobian(self, eta: Matrix) -> Array:
        """d mean / d eta, with shape (rows, means, predictors)."""
        return LINKS[self.link].slope(eta)[:, :, None]

    def variance(self, mean: Matrix) -> Matrix:
        return np.ones_like(mean)

    def information(self, y: Vector, eta: Matrix) -> Array:
        """The curvature that the reported covariance uses: Fisher's expected one."""
        return np.asarray(self.jacobian(eta) ** 2 / self.variance(self.mean(eta))[:, :, None])

    def unit(self, eta: Matrix) -> Matrix:
        """The distance in eta over which the likelihood bends, which sizes finite differences."""
        return np.abs(eta) if self.link == "inverse" else np.ones_like(eta)

    def saturated_loss(self, y: Vector) -> Vector:
        """The loss of a perfect fit: the deviance is twice the excess over it."""
        return np.zeros(len(y))

    def log_density(self, y: Vector, eta: Matrix, scale: float, block: Block) -> Vector:
        """Each row's log-likelihood, with all its constants."""
        return -self.likelihood(y, eta).loss

    def relative_trials(self, block: Block) -> Vector | float:
        """The part of each row's weight that is a number of trials, and no sampling weight."""
        return 1.0

    def skew(self, y: Vector, mean: Matrix) -> Vector:
        """(y - mean) V' / V for the variance V, by which Fletcher (2012) corrects Pearson's scale."""
        return np.zeros(len(y))

    def is_certain(self, y: Vector, mean: Matrix, loss: Vector) -> Mask:
        """The rows whose mean has all but reached an end of its range."""
        return np.asarray((loss < CERTAIN_LOSS) & (self.has_classes | (y == 0)) & self.is_concave)

    def reml_scale(self, penalised_deviance: float, n: int, n_free: int) -> float:
        return 1.0

    def reml_misfit(self, penalised_loss: float, n: int, n_free: int) -> float:
        """What twice the penalised loss adds to -2 log restricted likelihood, with any scale profiled out."""
        return penalised_loss

    def with_parameters(self, parameters: Vector) -> Self:
        return replace(self, parameters=tuple(map(float, parameters)))


class Scaled(Family):
    """A family whose scale enters REML as a normal variance does, as in extended quasi-likelihood.

    Its loss is half the deviance.
    """

    has_scale = True

    def reml_scale(self, penalised_deviance: float, n: int, n_free: int) -> float:
        return max(penalised_deviance / (n - n_free), self.least_scale)

    def reml_misfit(self, penalised_loss: float, n: int, n_free: int) -> float:
        scale = self.reml_scale(penalised_loss, n, n_free)
        return float(penalised_loss / scale + (n - n_free) * np.log(scale))

    def log_density(self, y: Vector, eta: Matrix, scale: float, block: Block) -> Vector:
        constant = np.log(2 * np.pi * scale * self.dispersion) / 2
        return np.asarray(-self.likelihood(y, eta).loss / scale - constant)


class Gaussian(Scaled):
    name, links, means = "gaussian", ("identity",), "real"

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        residual = y - eta[:, 0]
        return Likelihood.single(residual**2 / 2, residual, np.ones_like(residual))


class Binomial(Family):
    name, links, has_classes = "binomial", ("logit", "probit", "cloglog"), True
    means = "probability"

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        # In logs and ratios throughout, so that no tail probability rounds to 0 or 1.
        sign = 2.0 * y - 1
        margin = sign * eta[:, 0]
        if self.link == "logit":
            wrong = special.expit(-margin)
            return Likelihood.single(-special.log_expit(margin), sign * wrong, wrong * (1 - wrong))
        if self.link == "probit":
            mills = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
            return Likelihood.single(
                -special.log_ndtr(margin), sign * mills, mills * np.maximum(mills + margin, 0)
            )
        hazard = LINKS["log"].mean(eta[:, 0])
        ratio = 1 / special.exprel(np.minimum(hazard, 700))
        return Likelihood.single(
            np.where(y == 1, -np.log(-np.expm1(-hazard)), hazard),
            np.where(y == 1, ratio, -hazard),
            np.where(y == 1, ratio * np.maximum(hazard + ratio - 1, 0), hazard),
        )

    def mean(self, eta: Matrix) -> Matrix:
        return np.asarray(np.clip(super().mean(eta), SMALLEST_PROBABILITY, 1 - SMALLEST_PROBABILITY))

    def variance(self, mean: Matrix) -> Matrix:
        return np.asarray(mean * (1 - mean))


class Poisson(Family):
    name, links = "poisson", ("log",)

    @property
    def reports_observed(self) -> bool:
        return True

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        mu = self.mean(eta)[:, 0]
        return Likelihood.single(special.xlogy(y, y) - y * eta[:, 0] - y + mu, y - mu, mu)

    def variance(self, mean: Matrix) -> Matrix:
        return mean

    def log_density(self, y: Vector, eta: Matrix, scale: float, block: Block) -> Vector:
        return np.asarray(special.xlogy(y, y) - y - special.gammaln(y + 1) - self.likelihood(y, eta).loss)


class QuasiPoisson(Scaled, Poisson):
    name, has_likelihood = "quasipoisson", False

    def skew(self, y: Vector, mean: Matrix) -> Vector:
        return np.asarray(y / mean[:, 0] - 1)


class Gamma(Family):
    name, links, has_scale = "gamma", ("log", "inverse"), True

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        if self.link == "log":
            ratio = y / self.mean(eta)[:, 0]
            return Likelihood.single(ratio - 1 - np.log(ratio), ratio - 1, ratio)
        rate = np.abs(eta[:, 0])
        loss = np.where(eta[:, 0] > 0, y * rate - 1 - np.log(y * rate), np.inf)
        return Likelihood.single(loss, 1 / rate - y, 1 / rate**2)

    def variance(self, mean: Matrix) -> Matrix:
        return mean**2

    def skew(self, y: Vector, mean: Matrix) -> Vector:
        return np.asarray(2 * (y / mean[:, 0] - 1))

    def log_density(self, y: Vector, eta: Matrix, scale: float, block: Block) -> Vector:
        shape = 1 / scale
        saturated = shape * np.log(shape) - shape - special.gammaln(shape) - np.log(y)
        return np.asarray(saturated - shape * self.likelihood(y, eta).loss)

    def reml_scale(self, penalised_deviance: float, n: int, n_free: int) -> float:
        def slope(log_shape: float) -> float:
            shape = np.exp(log_shape)
            return float(penalised_deviance + n_free / shape - 2 * n * (log_shape - special.digamma(shape)))

        return float(np.exp(-brentq(slope, -20, 20))) if slope(20) > 0 else float(np.exp(-20))

    def reml_misfit(self, penalised_loss: float, n: int, n_free: int) -> float:
        shape = 1 / self.reml_scale(penalised_loss, n, n_free)
        saturated = n * (shape * np.log(shape) - shape - special.gammaln(shape))
        return float(shape * penalised_loss - 2 * saturated + n_free * np.log(shape))


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Variance mu + mu^2 / theta. The parameter is log theta."""

    parameters: tuple[float, ...] = (0.0,)
    name, links = "negative_binomial", ("log",)

    @property
    def theta(self) -> float:
        return float(np.exp(self.parameters[0]))

    @property
    def estimates(self) -> dict[str, float]:
        return {"theta": self.theta}

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        mu, theta = self.mean(eta)[:, 0], self.theta
        share = theta / (theta + mu)
        return Likelihood.single(self._loss(y, mu), (y - mu) * share, mu * share * (y + theta) / (theta + mu))

    def saturated_loss(self, y: Vector) -> Vector:
        return self._loss(y, y)

    def variance(self, mean: Matrix) -> Matrix:
        return np.asarray(mean + mean**2 / self.theta)

    def _loss(self, y: Vector, mu: Vector) -> Vector:
        theta = self.theta
        if theta < 200:
            rising = special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta)
        else:  # Stirling's series: the difference above loses its digits as theta grows.
            rising = (theta + y - 0.5) * np.log1p(y / theta) - y - y / (12 * theta * (theta + y))
            rising -= ((theta + y) ** -3.0 - theta**-3.0) / 360
        kernel = (y + theta) * np.log1p(mu / theta) - special.xlogy(y, mu)
        return np.asarray(kernel - rising + special.gammaln(y + 1))


class Blurred:
    """A family whose linear predictor has a normal error, with the SD `sd` in each row, averaged out."""

    def __init__(self, family: Family, sd: Vector) -> None:
        nodes, weights = special.roots_hermitenorm(_BLUR_NODES)
        self.family, self.errors, self.weights = (
            family,
            np.multiply.outer(nodes, sd[:, None]),
            weights / weights.sum(),
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.family, name)

    def _average(self, values: Iterable[Array]) -> Array:
        return np.asarray(np.tensordot(self.weights, list(values), 1))

    def mean(self, eta: Matrix) -> Matrix:
        return self._average(map(self.family.mean, eta + self.errors))

    def jacobian(self, eta: Matrix) -> Array:
        return self._average(map(self.family.jacobian, eta + self.errors))

    def information(self, y: Vector, eta: Matrix) -> Array:
        return self.likelihood(y, eta).curvature

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        each = [self.family.likelihood(y, x) for x in eta + self.errors]
        return Likelihood(*map(self._average, zip(*each, strict=True)))
