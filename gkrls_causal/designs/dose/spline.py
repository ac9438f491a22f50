"""The spline in the dose, and the distribution q of doses under which the curve is projected on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.dose.density import Density, DoseBins, Masses
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inputs.columns import to_floats
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_series
from gkrls_causal.inputs.options import check_integer, counted, listing
from gkrls_causal.inputs.treatment import D
from gkrls_causal.weights.functional import heaps

_SAMPLE, _SMALL_SAMPLE = 100_000, 10_000
_DEGREE = 3
_STEPS = 18


@dataclass(frozen=True)
class DoseSpline:
    """A cubic spline with `breaks` at quantiles of the dose.

    For a continuous dose, q is the density that gives each piece equal mass. For tied doses, it gives each
    dose in the spline's range its share of the rows. Each of the `heaps` has a coefficient of its own, since
    the outcome may jump there.
    """

    breaks: Vector
    doses: Vector
    bins: DoseBins | None = None
    heaps: tuple[float, ...] = ()

    @classmethod
    def choose(cls, data: Dataset, doses: ArrayLike | None, n_knots: int | None) -> "DoseSpline":
        sample = data.rows.sample(_SAMPLE, np.random.default_rng(0))
        d, weight = sample[D], sample[WEIGHT]
        values, position, counts = np.unique(d, return_inverse=True, return_counts=True)
        if len(values) < thresholds.FEW:
            raise InputError(
                f"d has only {counted(len(values), 'value')}, too few for a curve. Compare arms with dml_ate."
            )
        low, high = np.quantile(d, [0.05, 0.95], weights=weight, method="inverted_cdf")
        at = _default_doses(values, low, high)
        if doses is not None:
            at = to_floats(as_series(np.ravel(doses), "doses"), "doses")
        if len(at) == 0 or not ((at >= d.min()) & (at <= d.max())).all():
            raise InputError(f"doses must lie within the range of d, {d.min():g} to {d.max():g}.")
        low, high = min(low, at.min()), max(high, at.max())
        if low == high:
            raise InputError(
                f"d is {low:g} in nine rows out of ten, so it has no range to draw a curve over."
            )
        usual = max(0, int(data.n**0.2 + 1e-9) - 2)
        n_knots = usual if n_knots is None else check_integer("n_knots", n_knots, 0)
        bins, heaped = None, tuple(x for x in _heaps(d, values, counts) if low <= x <= high)
        if heaped or counts @ (counts - 1.0) > thresholds.TIED_DOSES * len(d) ** 2:
            # A dose that is asked for must lie between doses that were given.
            low, high = values[values <= low][-1], values[values >= high][0]
            bins = DoseBins.of(values, np.bincount(position, weight) / weight.sum(), low, high)
        inside = (d >= low) & (d <= high)
        if inside.sum() < 2 * (n_knots + _DEGREE + 1):
            rows = counted(inside.sum(), "row is", "rows are")
            raise InputError(f"{rows} too few for a spline with n_knots={n_knots}.")
        # Few distinct doses cannot hold down many knots. A cubic through four has no need of heaps.
        for own, count in product((heaped, ()), range(n_knots, -1, -1)):
            shares, rest = np.arange(1, count + 1) / (count + 1), inside & ~np.isin(d, own)
            if not rest.any():
                continue
            knots = np.quantile(d[rest], shares, weights=weight[rest], method="inverted_cdf") if count else []
            spline = cls(np.unique([low, *knots, high]), np.array(at), bins, own)
            if bins is None or np.linalg.matrix_rank(spline.basis(bins.nodes), rtol=1e-3) == spline.size:
                return spline
        raise InputError(
            f"d has only {len(np.unique(d[inside]))} values from {low:g} to {high:g}, where nine rows in ten "
            "lie, too few for a curve. Pass wider doses=, or compare the values with dml_ate."
        )

    @property
    def size(self) -> int:
        return len(self.breaks) + _DEGREE - 1 + len(self.heaps)

    def basis(self, doses: Vector) -> Matrix:
        knots, at_heap = np.pad(self.breaks, _DEGREE, mode="edge"), doses[:, None] == np.array(self.heaps)
        smooth = BSpline(knots, np.eye(self.size - len(self.heaps)), _DEGREE)(doses.clip(knots[0], knots[-1]))
        return np.hstack([smooth * ~at_heap.any(axis=1, keepdims=True), at_heap])

    def findings(self, title: str) -> list[Finding | None]:
        size, at = self.size - len(self.heaps), " and ".join(f"{x:g}" for x in self.heaps)
        method = f"A cubic spline with {size} coefficients corrects the outcome's model."
        jumps = f"The curve may jump at {title} = {at}, where the rows heap."
        return [
            note("Method", "dose_spline", method, size=size),
            note("Method", "heap_of_doses", jumps, doses=list(self.heaps)) if self.heaps else None,
        ]

    def ratio(self, given: Density, data: Dataset) -> Callable[[Block], Vector]:
        """q(d) / f(d | x), for the rows `data` from which f was learned."""
        if self.bins is None:
            return partial(self._density_ratio, given)
        sample = data.rows.sample(_SMALL_SAMPLE, np.random.default_rng(0))
        return partial(self._mass_ratio, Masses.fit(given, self.bins, sample))

    def inside(self, doses: Vector) -> Vector:
        return np.asarray((doses >= self.breaks[0]) & (doses <= self.breaks[-1]))

    def _density_ratio(self, given: Density, block: Block) -> Vector:
        heights = 1 / (np.diff(self.breaks) * (len(self.breaks) - 1))
        piece = np.searchsorted(self.breaks[1:-1], block[D])
        return np.asarray(self.inside(block[D]) * heights[piece] / given(block))

    def _mass_ratio(self, masses: Masses, block: Block) -> Vector:
        return np.asarray(self.inside(block[D]) * masses.ratio(block))

    @cached_property
    def _quadrature(self) -> tuple[Vector, Vector]:
        """For a density, Gauss-Legendre on each piece, which is exact for the product of two splines."""
        if self.bins is not None:
            return self.bins.nodes, self.bins.shares / self.bins.shares.sum()
        points, masses = np.polynomial.legendre.leggauss(_DEGREE + 1)
        nodes = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * (points + 1) / 2
        return nodes.ravel(), np.tile(masses / 2, len(nodes)) / len(nodes)

    @property
    def nodes(self) -> Vector:
        return self._quadrature[0]

    @property
    def masses(self) -> Vector:
        """Of the nodes, under q."""
        return self._quadrature[1]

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


def _default_doses(values: Vector, low: float, high: float) -> Vector:
    """Nobody has 2.3 children, so whole doses are reported at whole numbers."""
    even = np.linspace(low, high, _STEPS + 1)
    return even if (values % 1).any() else np.unique(np.rint(even))


def _heaps(doses: Vector, values: Vector, counts: Vector) -> list[float]:
    """Those at either end, and one that dwarfs all others. Rounding makes the rest, and makes no jump."""
    second, most = np.sort(counts)[-2:]
    is_dominant = most > max(thresholds.HEAP_OF_DOSES * counts.sum(), 5 * second)
    at_ends = np.intersect1d(heaps(doses), values[[0, -1]])
    return list(np.union1d(at_ends, values[is_dominant & (counts == most)]).tolist())


def supported_shares(study: Study, ratios: Influence) -> tuple[Vector, Vector]:
    """At each dose, the share of the population that the weighted rows stand for, and its standard error."""
    rows, loadings = ratios.rows, ratios.loadings
    errors = np.sqrt(replace(study.clusters.plain, strata=None).meat(rows, loadings).diagonal())
    return rows.sum(lambda block: loadings(block).sum(axis=0)), errors


_REMEDY = "Restrict the sample to rows that could have had every dose, or leave those out of doses=."


def warn_of_unsupported_doses(
    study: Study, repeat: Repeat[Scores], spline: DoseSpline, ratios: Influence
) -> None:
    """Points that the weighted rows do not hold up, though the rest of the curve may be sound.

    `ratios` is the influence under the plain ratios of densities, before any pairing.
    """
    rows, reported, loadings = repeat.influence.rows, repeat.influence.reported, repeat.influence.loadings

    def sums(block: Block) -> tuple[Vector, Vector, float]:
        actual, weight = loadings(block), block[WEIGHT] * spline.inside(block[D])
        unconfounded = weight[:, None] * spline.dual(block[D]) @ reported.T
        return np.sum(actual**2, axis=0), np.sum(unconfounded**2, axis=0), weight.sum()

    def on_each_side(block: Block) -> Matrix:
        distances = block[D][:, None] - spline.doses
        return np.array([block[WEIGHT] @ (distances <= 0), block[WEIGHT] @ (distances >= 0)])

    def at(points: Mask) -> str:
        doses = (int(x) if x.is_integer() else float(f"{x:.4g}") for x in spline.doses[points].tolist())
        return f"{study.data.titles[D]} = {listing(doses)}"

    squares, plain_squares, total = rows.sum(sums)
    in_a_tail = rows.sum(on_each_side).min(axis=0) < thresholds.TAIL_OF_DOSES * rows.n
    effective, available = 1 / np.maximum(squares, 1e-300), total**2 / plain_squares
    loss = np.where(in_a_tail, thresholds.THINNING_IN_A_TAIL, thresholds.THINNING)
    if (thin := (effective < thresholds.ROWS_AT_A_DOSE) & (available > loss * effective)).any():
        worst = np.argmax(thin * available / effective)
        warn(
            "thin_doses",
            f"A few rows carry the curve at {at(thin)}: they had a dose that was very unlikely for them, "
            f"and their weights make {available[worst]:,.0f} rows count as "
            f"{counted(max(round(effective[worst]), 1), 'row')}. The estimate there is erratic. See the "
            f"weights in result.nuisance. {_REMEDY}",
            OverlapWarning,
            doses=spline.doses[thin],
        )
    shares, errors = supported_shares(study, ratios)
    short = (shares < thresholds.SUPPORTED_SHARE) & (1 - shares > thresholds.CLEARLY_UNSUPPORTED * errors)
    if short.any():
        warn(
            "unsupported_doses",
            f"At {at(short)} the weighted rows stand for as little as {max(shares[short].min(), 0):.0%} "
            "of the population: such a dose is hardly ever given to the rest. The curve extrapolates for "
            f"them, and its intervals allow for that. {_REMEDY}",
            OverlapWarning,
            doses=spline.doses[short],
        )
