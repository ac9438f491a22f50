"""Simulated studies with known effects: a sparse nonlinear design, and setups A to D of Nie and Wager."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gkrls_causal.arrays import Matrix, Vector


class Sample(NamedTuple):
    """The data, and each row's true effect, propensity and mean outcome in either arm."""

    y: Vector
    d: Vector
    X: Matrix
    tau: Vector
    propensity: Vector
    mu0: Vector
    mu1: Vector

    @property
    def ate(self) -> float:
        """The mean effect in these rows. `population` gives the value that intervals aim to cover."""
        return float(self.tau.mean())

    @property
    def plr(self) -> float:
        """What partially linear regression estimates: the mean effect weighted by e (1 - e)."""
        return float(np.average(self.tau, weights=self.propensity * (1 - self.propensity)))


Truth = tuple[Vector, Vector, Vector]
"""The mean of the two arms' outcomes, the propensity and the effect."""


def _sparse(x: Matrix) -> Truth:
    h = np.sin(1.5 * x[0]) + 0.7 * x[1] * x[2]
    return 0.5 + 1.5 * h + 0.5 * x[3] ** 2, expit(1.5 * np.tanh(h)), np.ones_like(h)


def _a(x: Matrix) -> Truth:
    wave = np.sin(np.pi * x[0] * x[1])
    return wave + 2 * (x[2] - 0.5) ** 2 + x[3] + 0.5 * x[4], np.clip(wave, 0.1, 0.9), (x[0] + x[1]) / 2


def _b(x: Matrix) -> Truth:
    baseline = np.maximum(x[0] + x[1], x[2]).clip(0) + (x[3] + x[4]).clip(0)
    return baseline, np.full_like(baseline, 0.5), x[0] + np.logaddexp(0, x[1])


def _c(x: Matrix) -> Truth:
    return 2 * np.logaddexp(0, x[0] + x[1] + x[2]), expit(-x[1] - x[2]), np.ones_like(x[0])


def _d(x: Matrix) -> Truth:
    first, second = (x[0] + x[1] + x[2]).clip(0), (x[3] + x[4]).clip(0)
    return (first + second) / 2, 1 / (1 + np.exp(-x[0]) + np.exp(-x[1])), first - second


DESIGNS: dict[str, Callable[[Matrix], Truth]] = {"sparse": _sparse, "A": _a, "B": _b, "C": _c, "D": _d}


def simulate(name: str, n: int = 2000, p: int = 10, seed: int = 0) -> Sample:
    """`n` rows of a design with `p` covariates, of which at most the first five matter."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, p)) if name == "A" else rng.normal(size=(n, p))
    baseline, propensity, tau = DESIGNS[name](X.T)
    d = (rng.uniform(size=n) < propensity).astype(float)
    y = baseline + (d - 0.5) * tau + rng.normal(size=n)
    return Sample(y, d, X, tau, propensity, baseline - tau / 2, baseline + tau / 2)


def population(name: str) -> dict[str, float]:
    """The population's "ate" and "plr" effects, from two million rows."""
    sample = simulate(name, n=2_000_000, p=5)
    return {"ate": sample.ate, "plr": sample.plr}
