"""Building a kernel term from its options: scaling, bandwidth rule and sketch."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import CHUNK_ROWS, ROW, Block, Rows
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.engine.terms.inputs import Inputs
from gkrls_causal.engine.terms.kernel import Kernel
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, named
from gkrls_causal.inputs.read import read_like
from gkrls_causal.kernels import sketches
from gkrls_causal.kernels.bandwidth import geomean_bandwidth, maximise_over_bandwidth
from gkrls_causal.kernels.cholesky import pivoted_cholesky
from gkrls_causal.kernels.scaling import Moments, Scaling, moments, rank, standardize
from gkrls_causal.models.formula.specs import KernelOptions

POOL_ROWS = 10_000
_PAPER_MULTIPLIER = 5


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
