"""Amounts that least squares does not fit: a Gaussian on the log link, a t, and Tweedie's law."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.compute.compiled import compiled
from gkrls_causal.engine.families.single import Family, Likelihood, Scaled

# As in mgcv. It keeps the variance finite.
_FEWEST_DF = 3.0
# A mean on its way to zero halts at about this share of the typical one, while it can be solved for.
_VANISHED = 1e-5
POWERS = (1.01, 1.99)

_TABLED = 512
# A term this far below the largest, in logs, is lost to rounding.
_NEGLIGIBLE = 37.0


@dataclass(frozen=True)
class LogGaussian(Scaled):
    """The loss is that of y / `typical`, which has no unit.

    It has a name of its own, since "gaussian" means least squares throughout the package.
    """

    typical: float = 1.0
    name, links, is_concave = "log_gaussian", ("log",), False

    @property
    def title(self) -> str:
        return "gaussian"

    @property
    def dispersion(self) -> float:
        return self.typical**2

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        mu = self.mean(eta)[:, 0] / self.typical
        residual, curvature = y / self.typical - mu, self.information(y, eta).ravel()
        if not self.positive_curvature:
            curvature = curvature - residual * mu
        return Likelihood.single(residual**2 / 2, residual * mu, curvature)

    def start(self, y: Vector, average: Vector) -> Matrix:
        return super().start(np.maximum(y, 0), average)

    def variance(self, mean: Matrix) -> Matrix:
        return np.full_like(mean, self.dispersion)

    def information(self, y: Vector, eta: Matrix) -> Array:
        return np.maximum(super().information(y, eta), _VANISHED**2)

    def is_certain(self, y: Vector, mean: Matrix, loss: Vector) -> Mask:
        # A steep curve may have tiny means too, but none like those that chase negative outcomes.
        mean = np.abs(np.sqrt(2 * loss) - np.abs(y) / self.typical)
        return np.asarray(mean < np.where(y == 0, 10 * _VANISHED, _VANISHED**3))


@dataclass(frozen=True)
class ScaledT(Family):
    """(y - mu) / sigma has Student's law. The parameters are log(df - 3) and log(sigma / spread)."""

    parameters: tuple[float, ...] = (1.0, 0.0)
    centre: float = 0.0
    spread: float = 1.0
    name, links, is_concave, means = "scaled_t", ("identity",), False, "real"
    # At 3,000 degrees of freedom the law is normal, and beyond them its derivatives are rounding error.
    largest_parameter = 8.0

    @classmethod
    def from_sample(cls, link: str, y: Vector) -> "ScaledT":
        centre = float(np.median(y))
        return cls(link, centre=centre, spread=1.48 * float(np.median(np.abs(y - centre))))

    @property
    def df(self) -> float:
        return _FEWEST_DF + float(np.exp(self.parameters[0]))

    @property
    def sigma(self) -> float:
        return self.spread * float(np.exp(self.parameters[1]))

    @property
    def estimates(self) -> dict[str, float]:
        return {"df": self.df, "sigma": self.sigma}

    @property
    def is_noiseless(self) -> bool:
        return self.parameters[1] == self.smallest_parameter

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        residual, width = y - eta[:, 0], self.df * self.sigma**2
        # With these weights a step of least squares is one of EM, which cannot overshoot.
        weight = (self.df + 1) / (width + residual**2)
        curvature = (
            weight if self.positive_curvature else weight * (width - residual**2) / (width + residual**2)
        )
        loss = self.saturated_loss(y) + (self.df + 1) / 2 * np.log1p(residual**2 / width)
        return Likelihood.single(loss, weight * residual, curvature)

    def start(self, y: Vector, average: Vector) -> Matrix:
        return np.full((len(y), 1), self.centre)

    def variance(self, mean: Matrix) -> Matrix:
        return np.full_like(mean, self.sigma**2 * self.df / (self.df - 2))

    def information(self, y: Vector, eta: Matrix) -> Array:
        return np.full((len(y), 1, 1), (self.df + 1) / (self.df + 3) / self.sigma**2)

    def unit(self, eta: Matrix) -> Matrix:
        return np.full_like(eta, self.sigma)

    def saturated_loss(self, y: Vector) -> Vector:
        return np.full(len(y), np.log(self.sigma * np.sqrt(self.df)) + special.betaln(self.df / 2, 0.5))


@dataclass(frozen=True)
class Tweedie(Family):
    """Variance phi * mu^p.

    The parameters are the logit of p's place within `POWERS`, and the log of phi for y / `typical`, which
    has no unit.
    """

    parameters: tuple[float, ...] = (0.0, 0.0)
    typical: float = 1.0
    name, links = "tweedie", ("log",)

    @classmethod
    def from_moments(cls, link: str, average: float, variance: float) -> "Tweedie":
        return cls(link, (0.0, float(np.log(np.clip(variance / average**2, 1e-6, 10)))), average)

    @property
    def power(self) -> float:
        return POWERS[0] + (POWERS[1] - POWERS[0]) * float(special.expit(self.parameters[0]))

    @property
    def dispersion(self) -> float:
        return float(np.exp(self.parameters[1]) * self.typical ** (2 - self.power))

    @property
    def estimates(self) -> dict[str, float]:
        return {"power": self.power}

    @property
    def is_noiseless(self) -> bool:
        return self.parameters[1] == self.smallest_parameter

    def likelihood(self, y: Vector, eta: Matrix) -> Likelihood:
        p, (amounts, events) = self.power, self._rates(y, self.mean(eta)[:, 0])
        return Likelihood.single(
            amounts + events - self._log_normaliser(y),
            (p - 1) * amounts - (2 - p) * events,
            (p - 1) ** 2 * amounts + (2 - p) ** 2 * events,
        )

    def saturated_loss(self, y: Vector) -> Vector:
        amounts, events = self._rates(y, np.where(y > 0, y, 1))
        return np.asarray((amounts + events) * (y > 0) - self._log_normaliser(y))

    def variance(self, mean: Matrix) -> Matrix:
        return np.asarray(self.dispersion * mean**self.power)

    def _rates(self, y: Vector, mu: Vector) -> tuple[Vector, Vector]:
        """y over the scale of one amount, and the expected number of amounts."""
        p, shared = self.power, mu ** (1 - self.power) / self.dispersion
        return y * shared / (p - 1), mu * shared / (2 - p)

    def _log_normaliser(self, y: Vector) -> Vector:
        """The part of the log density that is free of the mean (Dunn and Smyth 2005)."""
        p, positive, found = self.power, y > 0, np.zeros(len(y))
        shape, logs, counts = (2 - p) / (p - 1), np.log(y[positive]), np.arange(1.0, _TABLED + 1)
        log_peaks = (2 - p) * logs - np.log(self.dispersion * (2 - p))
        table = special.gammaln(counts + 1) + special.gammaln(counts * shape)
        found[positive] = _log_series(log_peaks, shape, table) - logs
        return found


@compiled
def _log_series(log_peaks: Vector, shape: float, table: Vector) -> Vector:
    """log sum_j z^j / (j! Gamma(j shape)) over j >= 1, for the z whose largest term is near each peak."""
    sums = np.empty(len(log_peaks))
    for i in range(len(log_peaks)):
        log_z = (1 + shape) * log_peaks[i] + shape * math.log(shape)
        peak = max(np.rint(math.exp(min(log_peaks[i], 34.0))), 1.0)
        # The terms form a bell, and when it is wide every so-manyth term gives its area to full precision.
        stride = max(np.floor(0.4 * math.sqrt(peak / (1 + shape))), 1.0)
        top = peak * log_z - math.lgamma(peak + 1) - math.lgamma(peak * shape)
        total = 1.0
        for step in (stride, -stride):
            j, drop = peak + step, 0.0
            while j >= 1 and drop > -_NEGLIGIBLE:
                known = j <= len(table)
                below = table[int(j) - 1] if known else math.lgamma(j + 1) + math.lgamma(j * shape)
                drop = j * log_z - below - top
                total += math.exp(drop)
                j += step
        sums[i] = top + math.log(stride * total)
    return sums
