"""Building a kernel term: at a bandwidth from a rule, or with one learned for each covariate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import (
    CHUNK_ROWS,
    RESERVE_ROWS,
    ROW,
    WEIGHT,
    Block,
    MemoryRows,
    Role,
    Rows,
    length,
)
from gkrls_causal.engine.bandwidths.dependence import Dependence
from gkrls_causal.engine.bandwidths.evidence import Prior, Sample
from gkrls_causal.engine.bandwidths.learning import Learned, learn, pivots_for
from gkrls_causal.engine.bandwidths.screening import screen
from gkrls_causal.engine.bandwidths.search import Outcome
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.engine.solvers.laplace import Start
from gkrls_causal.engine.terms.base import Multiplier, Term, Varying
from gkrls_causal.engine.terms.kernel import Inputs, Kernel
from gkrls_causal.engine.terms.trend import Lines, Trend
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, named
from gkrls_causal.inputs.read import read_like
from gkrls_causal.inputs.wild import known_ranges, tame_ranges
from gkrls_causal.kernels import sketches
from gkrls_causal.kernels.bandwidth import geomean_bandwidth, maximise_over_bandwidth
from gkrls_causal.kernels.scaling import Moments, Scaling, moments, rank, standardize, warp_for
from gkrls_causal.kernels.sketches import Sketch, at_pivots, pivoted_cholesky
from gkrls_causal.models.formula.specs import KernelOptions

POOL_ROWS = 10_000
_PAPER_MULTIPLIER = 5
MOST_LANDMARKS = 1600

_MOST_CURVES = 600


@dataclass(frozen=True)
class KernelInfo:
    """What a user can ask about a fitted kernel."""

    bandwidth: float | Vector | pd.Series
    landmarks: Matrix
    """In the covariates' own units, with an indicator for each level of a factor."""
    inputs: Inputs
    spread: Moments

    @property
    def bandwidths(self) -> pd.Series:
        names = [variable.name for variable in self.inputs.variables]
        return pd.Series(np.broadcast_to(self.bandwidth, len(names)), names, name="bandwidth")

    @property
    def constant(self) -> list[str]:
        varying = set(self.inputs.owners[self.spread.varies])
        return [variable.name for j, variable in enumerate(self.inputs.variables) if j not in varying]

    @property
    def collinear(self) -> list[str]:
        """Numbers that are combinations of the factors and of the numbers before them."""
        owners = [self.inputs.variables[owner] for owner in self.inputs.owners]
        order = sorted(np.flatnonzero(self.spread.varies).tolist(), key=lambda j: owners[j].levels is None)
        repeats = dependent_columns(self.spread.covariance, order)
        return [owners[j].name for j in repeats if owners[j].levels is None]


def sketch_size(options: KernelOptions, n: int) -> int:
    size = options.sketch_size or sketches.paper_size(n, options.sketch_multiplier or _PAPER_MULTIPLIER)
    return n if options.sketch == "none" else min(size, n)


def fixed_kernel(
    label: str, inputs: Inputs, options: KernelOptions, data: Dataset, rng: np.random.Generator
) -> tuple[Kernel, KernelInfo]:
    """A kernel whose bandwidth comes from a rule or from the user, and so from no outcome."""
    spread = moments(data.rows, inputs)
    scaling = standardize(spread, options.standardize or "mahalanobis")
    kind = options.sketch or "subsample"
    chosen = candidate_landmarks(inputs, options, kind, data, rng)
    bandwidth = _bandwidth(options, inputs, scaling, max(rank(spread), 1), data.rows, chosen, rng)
    per_column = bandwidth if np.ndim(bandwidth) == 0 else np.asarray(bandwidth)[inputs.owners]
    scaling = scaling.with_bandwidth(per_column)
    sketch, landmarks = make_sketch(kind, chosen, scaling, sketch_size(options, data.n), rng)
    return Kernel(label, inputs, scaling, sketch), KernelInfo(bandwidth, landmarks, inputs, spread)


def candidate_landmarks(
    inputs: Inputs, options: KernelOptions, kind: str, data: Dataset, rng: np.random.Generator
) -> Matrix:
    """The points that a sketch of this kind is made from."""
    given = None if options.landmarks is None else _given_landmarks(inputs, options.landmarks, data)
    size = sketch_size(options, data.n) if given is None else len(given)
    alternative = "Use a sketch of fewer landmarks, such as the default."
    require_memory(6 * size**2, f"A kernel with {size:,} landmarks", alternative)
    if given is not None:
        return given
    if kind in ("gaussian", "bernoulli"):
        require_memory(data.n * (2 * CHUNK_ROWS + size), f"A {kind} sketch of {data.n:,} rows", alternative)
    count = {"subsample": size, "kmeans": max(POOL_ROWS, 10 * size), "pivoted": max(POOL_ROWS, 4 * size)}
    return inputs(data.rows.sample(count.get(kind, data.n), rng))


def make_sketch(
    kind: str, candidates: Matrix, scaling: Scaling, size: int, rng: np.random.Generator
) -> tuple[sketches.Sketch, Matrix]:
    """The sketch, and its landmarks before scaling."""
    points = scaling(candidates)
    if kind in ("gaussian", "bernoulli"):
        return sketches.projection(points, sketches.random_mixing(kind, len(points), size, rng)), candidates
    if kind == "kmeans":
        candidates = sketches.kmeans_centres(points, candidates, size, rng)
    elif kind == "pivoted":
        candidates = candidates[pivoted_cholesky(points, size, rng).pivots]
    return sketches.nystrom(scaling(candidates)), candidates


def _given_landmarks(inputs: Inputs, landmarks: ArrayLike, data: Dataset) -> Matrix:
    if np.ndim(landmarks) == 2:
        schema = data.schema.select(name for name in data.schema.names if name in inputs.sources)
        in_order = list(dict.fromkeys(name for each in inputs.variables for name in sorted(each.sources)))
        try:
            return inputs(read_like(landmarks, schema, order=in_order, owner="the kernel").rows.collect())
        except InputError as error:
            raise InputError(f"landmarks, read as rows of X, cannot be used: {error}") from None
    positions = np.asarray(landmarks)
    if positions.ndim != 1 or positions.dtype.kind not in "iu" or len(positions) == 0:
        raise InputError("landmarks must be whole-number row positions, or a table with a row per landmark.")
    found: Block = data.rows.where(lambda block: np.isin(block[ROW], positions)).collect()
    if len(absent := np.setdiff1d(positions, found[ROW])):
        raise InputError(
            f"landmarks has the {named('position', absent)}, outside the rows being fitted. "
            "Positions count from 0; in cross-fitting, give coordinates instead."
        )
    return np.asarray(inputs(found)[np.searchsorted(found[ROW], positions)])


def _bandwidth(
    options: KernelOptions,
    inputs: Inputs,
    scaling: Scaling,
    dimension: int,
    rows: Rows,
    candidates: Matrix,
    rng: np.random.Generator,
) -> float | Vector:
    rule = options.bandwidth
    if not isinstance(rule, str):
        return given_bandwidth(rule, [variable.name for variable in inputs.variables])
    if rule == "paper":
        return float(dimension)
    points = scaling(inputs(rows.sample(POOL_ROWS // 2, rng)))
    if rule == "geomean":
        return geomean_bandwidth(points, dimension, rng)
    size = min(sketch_size(options, rows.n), 500) if options.landmarks is None else len(candidates)
    landmarks = scaling(candidates[rng.permutation(len(candidates))[:size]])
    return maximise_over_bandwidth(
        lambda b: sketches.sketched_variance(points / np.sqrt(b), landmarks / np.sqrt(b)),
        typical=2 * points.var(axis=0).sum() or 1.0,
    )


def given_bandwidth(bandwidth: ArrayLike | pd.Series, names: list[str]) -> float | Vector:
    """A number, or one for each covariate: by name if it is a Series labelled with them."""
    if np.ndim(bandwidth) == 0:
        return float(np.asarray(bandwidth))
    if np.shape(bandwidth) != (len(names),):
        raise InputError(
            f"bandwidth has {counted(np.size(bandwidth), 'value')} for the {named('covariate', names)}."
        )
    if isinstance(bandwidth, pd.Series) and set(bandwidth.index) == set(names):
        bandwidth = bandwidth.loc[names]
    return np.array(bandwidth, dtype=float)


@dataclass(frozen=True)
class SearchBudget:
    """How a kernel with adaptive terms beside it saves work.

    Its bandwidths are learned on the rows that `draw` picks, and its curves have fewer knots. Of very many
    covariates it keeps those that bear on `target` and those that mark arms, and the rest get only lines.
    """

    draw: Callable[[Dataset], Block]
    target: Role
    for_intervals: bool


class LearnedKernel:
    """Starts at the prior's centre. `learn` moves it to the posterior mode; `grow` doubles its sketch."""

    def __init__(
        self,
        label: str,
        inputs: Inputs,
        options: KernelOptions,
        data: Dataset,
        block: Block,
        seed: int,
        budget: SearchBudget | None = None,
        by: Multiplier | None = None,
    ) -> None:
        """Given `by`, the kernel is multiplied by it, and `data` has only the rows where it is not zero."""
        self.by = by
        self.label, self.options, self.data, self.block, self.seed = label, options, data, block, seed
        width = len(inputs.owners)
        require_memory(
            8 * width * (width + length(block)),
            f"Learning the bandwidths of {width:,} columns",
            "Move factors with many levels out of the kernel, as fixed or random effects.",
        )
        inputs = _bounded(inputs, data)
        self.variables, self.budget, rest = inputs.variables, budget, []
        if budget and len(inputs.variables) > thresholds.SCREENED_COVARIATES and options.standardize is None:
            kept = screen(inputs(block), inputs.owners, block[budget.target], block[WEIGHT])
            rest = [x for j, x in enumerate(inputs.variables) if j not in kept and x.name not in data.arms]
            names = {x.name for x in rest}
            inputs = replace(inputs, variables=[x for x in inputs.variables if x.name not in names])
        # Raw distances are asked for because the coordinates share a unit, so they share a bandwidth too.
        isotropic = options.standardize == "none"
        numbers = [each for each in inputs.variables if each.levels is None and not isotropic]
        warps = {each.name: warp for each in numbers if (warp := warp_for(each(block)))}
        self.inputs = replace(inputs, warps=warps)
        self.candidates = self.inputs(block)
        # A learner's scales are only where the search starts, and are not worth a pass over many rows.
        is_rough = data.cross_fitted and data.n > RESERVE_ROWS
        self.spread = moments(MemoryRows(block) if is_rough else data.rows, self.inputs)
        self.scaling = _starting_scaling(self.inputs, self.candidates, self.spread, options.standardize)

        moving = self.spread.varies & (np.ptp(self.candidates, axis=0) > 0)
        varying = [inputs.variables[owner] for owner in np.unique(inputs.owners[moving])]
        most_curves = _MOST_CURVES // (3 if budget else 1)
        n_knots = int(np.clip(min(length(block) ** 0.3, 2 + most_curves / max(len(numbers), 1)), 4, None))
        self.trends = [
            Trend(label, replace(self.inputs, variables=[each]), n_knots, block) for each in varying
        ]
        self.trends += [Lines(label, replace(inputs, variables=rest), block)] if rest else []
        groups = [(j, shape) for j, trend in enumerate(self.trends) for shape in trend.shapes]
        position = {group: at for at, group in enumerate(dict.fromkeys(groups))}
        self.kinds = np.array([shape for _, shape in position], dtype=int)
        self.sample = Sample(
            x=self.scaling(self.candidates),
            x_owners=0 * inputs.owners if isotropic else inputs.owners,
            side=np.hstack([np.empty((length(block), 0)), *(trend.raw(block) for trend in self.trends)]),
            side_owners=np.array([position[group] for group in groups], dtype=int),
            free=np.ones((length(block), 1)),
        )
        self.theta, self.size, self.enough = Prior.of(self.sample.n_lengths, self.kinds).mean, 64, False
        self.dependence = Dependence.of(block, data.clusters, data.n)
        self.learned: Learned | None = None

    def learn(self, outcome: Outcome, free: Matrix) -> Start | None:
        """Returns the linear predictor that learning ended at, if it saw every row."""
        rng = np.random.default_rng([self.seed, 0])
        if outcome.family.n_predictors > 1:
            # The strata of clusters are for one response.
            self.dependence = replace(self.dependence, ways=[])
        self.learned = learn(replace(self.sample, free=free), self.kinds, outcome, self.dependence, rng)
        self.theta, self.size, enough, eta, *_ = self.learned
        rows = self.block[ROW]
        self.enough = enough and len(rows) == self.data.n
        return (lambda block: eta[np.searchsorted(rows, block[ROW])]) if len(rows) == self.data.n else None

    def can_grow(self, most: int = MOST_LANDMARKS) -> bool:
        return not self.enough and self.size < most

    def grow(self, most: int = MOST_LANDMARKS) -> bool:
        """Double the sketch, unless it misses nothing or is as large as it may be."""
        if not self.can_grow(most):
            return False
        self.size = min(2 * self.size, most)
        return True

    def build(self) -> tuple[list[Term], KernelInfo]:
        inverse_lengths, amplitude, sides = self.sample.split(self.theta)
        scaling = self.scaling.with_bandwidth(inverse_lengths**-2)
        (centres, whitener), landmarks = self._sketch(scaling, amplitude)
        kernel = Kernel(self.label, self.inputs, scaling, Sketch(centres, amplitude * whitener))
        ends = np.cumsum([trend.size for trend in self.trends], dtype=int)
        n_rows = self.data.n if self.budget and not self.budget.for_intervals else None
        trends = [
            trend.rescaled(sides[end - trend.size : end], len(self.trends), n_rows)
            for trend, end in zip(self.trends, ends, strict=True)
        ]
        if self.learned is not None and self.dependence.matters:
            self._allow_for_design(kernel, trends, self.learned)
        first = np.searchsorted(self.inputs.owners, np.arange(len(self.inputs.variables)))
        in_raw_units = self.options.standardize == "none"
        bandwidth = (scaling.matrix.diagonal() if in_raw_units else inverse_lengths)[first] ** -2
        info = KernelInfo(bandwidth, self.inputs.unwarped(landmarks), self.inputs, self.spread)
        terms: list[Term] = [kernel, *trends]
        if self.by is not None:
            terms = [Varying(self.label, term, self.by) for term in terms]
        return terms, replace(info, bandwidth=info.bandwidths)

    def _allow_for_design(self, kernel: Kernel, trends: list[Trend], learned: Learned) -> None:
        """Shrink each column by its design effect. The kernel's columns are first made uncorrelated."""
        weight = self.block[WEIGHT] / self.block[WEIGHT].mean()

        def centred(columns: Matrix) -> Matrix:
            return np.asarray(columns - weight @ columns / len(weight))

        columns = centred(kernel.raw(self.block) @ kernel.whitener)
        rotation = np.linalg.eigh(columns.T @ (columns * weight[:, None]))[1]
        kernel.design_effects = self.dependence.design_effects(columns @ rotation, weight, learned.noise)
        kernel.whitener = kernel.whitener @ rotation / np.sqrt(kernel.design_effects)
        kernel.penalty = learned.penalty
        for trend in trends:
            columns = centred(trend.raw(self.block))
            trend.design_effects = self.dependence.design_effects(columns, weight, learned.noise)
            trend.scales = trend.scales / np.sqrt(trend.design_effects)

    def _sketch(self, scaling: Scaling, amplitude: float) -> tuple[Sketch, Matrix]:
        rng, options = np.random.default_rng([self.seed, 1]), self.options
        if not options.grows:
            kind = options.sketch or ("pivoted" if options.landmarks is None else "subsample")
            candidates = candidate_landmarks(self.inputs, options, kind, self.data, rng)
            return make_sketch(kind, candidates, scaling, sketch_size(options, self.data.n), rng)
        points = scaling(self.candidates)
        pivots = pivots_for(points, self.size, self.data.n * amplitude**2, rng)
        self.enough |= len(pivots) < self.size
        return at_pivots(points[pivots]), self.candidates[pivots]


def _bounded(inputs: Inputs, data: Dataset) -> Inputs:
    """The inputs held near the range of the training rows. For a learner, wild values do not count."""
    numbers = [each for each in inputs.variables if each.levels is None]
    if data.cross_fitted:
        known = [None if x.compute or x.bounds else known_ranges(data.rows, x.name) for x in numbers]
        rest = iter(tame_ranges(data.rows, [x for x, own in zip(numbers, known, strict=True) if own is None]))
        reach, ranges = thresholds.CROSS_FITTED_REACH, [(next(rest) if x is None else x)[1:3] for x in known]
    else:
        ends = data.rows.sum(lambda block: [[np.percentile(each(block), [0, 100]) for each in numbers]])
        reach, ranges = thresholds.REACH, [(np.min(x), np.max(x)) for x in zip(*ends, strict=True)]
    bounds = {
        each.name: (low - reach * (high - low), high + reach * (high - low))
        for each, (low, high) in zip(numbers, ranges, strict=True)
    }
    return replace(inputs, variables=[replace(x, bounds=bounds.get(x.name)) for x in inputs.variables])


def _starting_scaling(inputs: Inputs, x: Matrix, spread: Moments, method: str | None) -> Scaling:
    if method == "mahalanobis":
        return standardize(spread, method)
    if method == "none":
        return standardize(spread, method).with_bandwidth(np.sum(spread.sd**2) or 1.0)
    # Two groups are as far apart as an evenly split binary's, so that a rare one is not a world of its own.
    low, high = x.min(axis=0), x.max(axis=0)
    two_valued = ((x == low) | (x == high)).all(axis=0) & (high > low) & spread.varies
    scales: Vector = np.divide(2, high - low, out=spread.inverse_sd, where=two_valued)
    scales[[inputs.variables[owner].levels is not None for owner in inputs.owners]] = np.sqrt(2)
    return Scaling(spread.mean, np.diag(scales))
