"""The distribution of a continuous treatment given the covariates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role, Rows, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inputs.treatment import D

CENTRE = Role("mean dose")

_SPREAD = Role("spread of dose")
_DEVIATION = Role("absolute deviation")
_EDGES = np.linspace(-20, 20, 4001)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2


@dataclass(frozen=True)
class Density:
    """f(d | x) under d = centre(x) + spread(x) * noise, with the noise's density tabulated for each fold."""

    least_spread: float
    tables: dict[int, Vector]
    n_effective: float
    """How many independent, equally weighted rows would say as much about the noise."""

    def standardise(self, block: Block) -> tuple[Vector, Vector]:
        spread = np.maximum(block[_SPREAD][:, 0], self.least_spread)
        return (block[D] - block[CENTRE][:, 0]) / spread, spread

    def __call__(self, block: Block) -> Vector:
        noise, spread = self.standardise(block)
        heights = np.zeros(length(block))
        for fold, table in self.tables.items():
            rows = block[FOLD] == fold
            heights[rows] = np.interp(noise[rows], _MIDDLES, table)
        return np.asarray(np.maximum(heights, 1e-12) / spread)

    def masses(self, block: Block, edges: Matrix) -> Matrix:
        """Each row's chance of a dose between each two of its `edges`."""
        noise = (edges - block[CENTRE]) / self.standardise(block)[1][:, None]
        below = np.zeros(noise.shape)
        for fold, table in self.tables.items():
            rows = block[FOLD] == fold
            below[rows] = np.interp(noise[rows], _EDGES, np.append(0, np.cumsum(table)) / table.sum())
        return np.maximum(np.diff(below, axis=1), 1e-12)


def conditional_density(fitter: CrossFitter, split: Split, clusters: Clustering) -> tuple[Split, Density]:
    """Cross-fit the dose's mean and mean absolute deviation, and smooth a histogram of what is left."""
    split = fitter.out_of_fold(split, [D], CENTRE)
    data = split.data.assign(lambda block: {_DEVIATION: np.abs(block[D] - block[CENTRE][:, 0])})
    split = fitter.out_of_fold(replace(split, data=data), [_DEVIATION], _SPREAD)
    rows = split.data.rows
    # A regression can predict a spread near zero or below it.
    least_spread = 0.25 * rows.sum(lambda block: block[WEIGHT] @ block[_DEVIATION]) / rows.n
    density = Density(least_spread, {}, effective_rows(rows, clusters))

    def histograms(block: Block) -> Matrix:
        bins = [np.arange(split_size + 1) - 0.5, _EDGES]
        return np.asarray(
            np.histogram2d(block[FOLD], density.standardise(block)[0], bins, weights=block[WEIGHT])[0]
        )

    split_size, step = split.n_folds, _EDGES[1] - _EDGES[0]
    counts = rows.sum(histograms)
    # Silverman's rule; noise of mean absolute deviation 1 has an SD near 1.25.
    width = 0.9 * 1.25 * density.n_effective**-0.2
    # A kernel estimate vanishes beyond the training rows, where a held-out row would get a huge weight.
    tails, share = np.exp(-np.abs(_MIDDLES)) / 2, min(2 / np.sqrt(density.n_effective), 0.5)
    tables = {}
    for fold in split.held_out:
        training = counts[split.training(fold)].sum(axis=0)
        smooth = gaussian_filter1d(training / (training.sum() * step), width / step)
        tables[fold] = (1 - share) * smooth + share * tails
    return split, replace(density, tables=tables)


def effective_rows(rows: Rows, clusters: Clustering) -> float:
    """The rows over the design effects of the weights, and of the clusters on the dose's residual."""

    def residuals(block: Block) -> Matrix:
        return np.asarray(block[WEIGHT][:, None] * (block[D][:, None] - block[CENTRE]))

    by_rows, by_clusters = (
        x.meat(rows, residuals)[0, 0] for x in (Clustering(), replace(clusters, small_sample="auto"))
    )
    kish = rows.n**2 / rows.sum(lambda block: block[WEIGHT] @ block[WEIGHT])
    return float(kish * by_rows / by_clusters if by_clusters > by_rows else kish)
