"""Simulated studies with known effects: smooth ones, including Nie and Wager's A to D, steps, and indices."""

from collections.abc import Callable
from functools import cache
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


def _steps(x: Matrix) -> Truth:
    high, both = x[0] > 0.3, (x[1] > 0) & (x[2] < 0.5)
    baseline = 2.0 * high + 1.5 * both - 1.0 * (x[3] < -0.7)
    return baseline, 0.25 + 0.3 * high + 0.2 * both, 0.5 + 1.0 * high - 1.0 * (x[4] > 0.5) * (x[1] > 0)


def _one_index(x: Matrix) -> Truth:
    """Controls follow the exponential of an index in 10 of the covariates, and the treated a line in it."""
    index = np.resize([0.4, 0, 0, 0.1, 0, 0.2, 0, 0, 0.3, 0], len(x)) @ x
    return (np.exp(index) + index + 3) / 2, expit(-0.8 + 0.4 * x[0] + 0.4 * x[1]), index + 3 - np.exp(index)


def _two_indices(x: Matrix) -> Truth:
    """Two directions that each load on nearly every covariate."""
    loadings = np.array([np.cos(1.7 * np.arange(len(x))), np.sin(0.6 * np.arange(1, len(x) + 1))])
    u, v = loadings / np.linalg.norm(loadings, axis=1, keepdims=True) @ x
    return 2 * np.tanh(u) + np.logaddexp(0, 2 * v), expit(0.5 * u), 1 + np.sin(1.5 * u) + 0.5 * v


DESIGNS: dict[str, Callable[[Matrix], Truth]] = {
    "sparse": _sparse,
    "A": _a,
    "B": _b,
    "C": _c,
    "D": _d,
    "steps": _steps,
    "one index": _one_index,
    "two indices": _two_indices,
}
SHAPES = {"one index": (700, 25), "two indices": (1500, 40)}
DESCRIPTION = (
    "The designs are in benchmarks/designs.py. They have 2,000 rows and 10 covariates, but for one index "
    "(700 and 25) and two indices (1,500 and 40)."
)


def simulate(name: str, n: int | None = None, p: int | None = None, seed: int = 0) -> Sample:
    """`n` rows of a design with `p` covariates. Outside the indices, at most the first five matter."""
    rng, usual = np.random.default_rng(seed), SHAPES.get(name, (2000, 10))
    n, p = n or usual[0], p or usual[1]
    X = rng.uniform(size=(n, p)) if name == "A" else rng.normal(size=(n, p))
    baseline, propensity, tau = DESIGNS[name](X.T)
    d = (rng.uniform(size=n) < propensity).astype(float)
    y = baseline + (d - 0.5) * tau + rng.normal(size=n)
    return Sample(y, d, X, tau, propensity, baseline - tau / 2, baseline + tau / 2)


@cache
def population(name: str) -> dict[str, float]:
    """The population's "ate" and "plr" effects, from two million rows."""
    sample = simulate(name, n=2_000_000, p=None if name in SHAPES else 5)
    return {"ate": sample.ate, "plr": sample.plr}
