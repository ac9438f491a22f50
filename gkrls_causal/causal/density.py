"""A continuous treatment: its density given the covariates, and the spline over its range."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.causal.crossfit import CrossFitter
from gkrls_causal.causal.folds import FOLD, Split
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.columns import to_floats
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_series
from gkrls_causal.inputs.options import check_integer
from gkrls_causal.inputs.treatment import D

CENTRE = Role("mean dose")

_SPREAD = Role("spread of dose")
_DEVIATION = Role("absolute deviation")
_SAMPLE = 100_000
_DEGREE = 3
_EDGES = np.linspace(-20, 20, 4001)
_LARGEST_ATOM = 0.2


@dataclass(frozen=True)
class DoseSpline:
    """A cubic spline with `breaks` at quantiles of the dose. The density q gives each piece equal mass."""

    breaks: Vector
    doses: Vector

    @classmethod
    def choose(cls, data: Dataset, doses: Any, n_knots: int | None) -> "DoseSpline":
        sample = data.rows.sample(_SAMPLE, np.random.default_rng(0))
        d, weight = sample[D], sample[WEIGHT]
        values, counts = np.unique(d, return_counts=True)
        if len(values) < 10:
            raise InputError(
                f"d has only {len(values)} values, too few for a curve. Compare them with dml_ate."
            )
        if counts.max() > _LARGEST_ATOM * len(d):
            warn(
                f"d is {values[counts.argmax()]:g} in {counts.max() / len(d):.0%} of rows, but is modelled "
                "as having a density. Consider a curve for the other rows, and dml_ate for that value."
            )
        low, high = np.quantile(d, [0.05, 0.95], weights=weight, method="inverted_cdf")
        at = (
            np.linspace(low, high, 19)
            if doses is None
            else to_floats(as_series(np.ravel(doses), "doses"), "doses")
        )
        if len(at) == 0 or not ((at >= d.min()) & (at <= d.max())).all():
            raise InputError(f"doses must lie within the range of d, {d.min():g} to {d.max():g}.")
        low, high = min(low, at.min()), max(high, at.max())
        if low == high:
            raise InputError(
                f"d is {low:g} in nine rows out of ten, so it has no range to draw a curve over."
            )
        n_knots = (
            max(0, int(data.n**0.2 + 1e-9) - 2) if n_knots is None else check_integer("n_knots", n_knots, 0)
        )
        inside = (d >= low) & (d <= high)
        if inside.sum() < 2 * (n_knots + _DEGREE + 1):
            raise InputError(f"{inside.sum()} rows are too few for a spline with n_knots={n_knots}.")
        shares = np.arange(1, n_knots + 1) / (n_knots + 1)
        knots = (
            np.quantile(d[inside], shares, weights=weight[inside], method="inverted_cdf") if n_knots else []
        )
        return cls(np.unique([low, *knots, high]), np.array(at))

    @property
    def size(self) -> int:
        return len(self.breaks) + _DEGREE - 1

    def basis(self, doses: Vector) -> Matrix:
        knots = np.pad(self.breaks, _DEGREE, mode="edge")
        return np.asarray(BSpline(knots, np.eye(self.size), _DEGREE)(np.clip(doses, knots[0], knots[-1])))

    def density(self, doses: Vector) -> Vector:
        heights = np.pad(1 / (np.diff(self.breaks) * (len(self.breaks) - 1)), 1)
        return np.asarray(heights[np.searchsorted(self.breaks, doses)])

    @cached_property
    def _quadrature(self) -> tuple[Vector, Vector]:
        """Gauss-Legendre on each piece, exact for the product of two splines."""
        points, masses = np.polynomial.legendre.leggauss(_DEGREE + 1)
        nodes = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * (points + 1) / 2
        return nodes.ravel(), np.tile(masses / 2, len(nodes)) / len(nodes)

    @property
    def nodes(self) -> Vector:
        return self._quadrature[0]

    def dual(self, doses: Vector) -> Matrix:
        """The basis times the inverse of its Gram matrix under q."""
        nodes, masses = self._quadrature
        at_nodes = self.basis(nodes)
        return np.asarray(self.basis(doses) @ np.linalg.inv(at_nodes.T @ (masses[:, None] * at_nodes)))

    @cached_property
    def projector(self) -> Matrix:
        """Takes a function's values at the nodes to the coefficients of its projection."""
        nodes, masses = self._quadrature
        return np.asarray(masses[:, None] * self.dual(nodes))


@dataclass(frozen=True)
class Density:
    """f(d | x) under d = centre(x) + spread(x) * noise, with the noise's density tabulated for each fold."""

    least_spread: float
    tables: dict[int, Vector]

    def standardise(self, block: Block) -> tuple[Vector, Vector]:
        spread = np.maximum(block[_SPREAD][:, 0], self.least_spread)
        return (block[D] - block[CENTRE][:, 0]) / spread, spread

    def __call__(self, block: Block) -> Vector:
        noise, spread = self.standardise(block)
        heights = np.zeros(length(block))
        for fold, table in self.tables.items():
            rows = block[FOLD] == fold
            heights[rows] = np.interp(noise[rows], (_EDGES[1:] + _EDGES[:-1]) / 2, table)
        return np.asarray(np.maximum(heights, 1e-12) / spread)


def conditional_density(fitter: CrossFitter, split: Split) -> tuple[Split, Density]:
    """Cross-fit the dose's mean and mean absolute deviation, and smooth a histogram of what is left."""
    split = fitter.out_of_fold(split, [D], CENTRE)
    data = split.data.assign(lambda block: {_DEVIATION: np.abs(block[D] - block[CENTRE][:, 0])})
    split = fitter.out_of_fold(replace(split, data=data), [_DEVIATION], _SPREAD)
    rows = split.data.rows
    # A regression can predict a spread near zero or below it.
    density = Density(0.25 * rows.sum(lambda block: block[WEIGHT] @ block[_DEVIATION]) / rows.n, {})

    def histograms(block: Block) -> Matrix:
        bins = [np.arange(split_size + 1) - 0.5, _EDGES]
        return np.asarray(
            np.histogram2d(block[FOLD], density.standardise(block)[0], bins, weights=block[WEIGHT])[0]
        )

    split_size, step = split.n_folds, _EDGES[1] - _EDGES[0]
    counts = rows.sum(histograms)
    # Silverman's rule; noise of mean absolute deviation 1 has an SD near 1.25.
    width = 0.9 * 1.25 * rows.n**-0.2
    tables = {}
    for fold in split.held_out:
        training = counts[split.training(fold)].sum(axis=0)
        tables[fold] = gaussian_filter1d(training / (training.sum() * step), width / step)
    return split, replace(density, tables=tables)
