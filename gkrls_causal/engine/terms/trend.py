"""One covariate's own line and curve, penalised along with a kernel whose bandwidths are learned.

A Gaussian kernel needs many landmarks to draw a sum of many one-dimensional effects, and flattens out beyond
the data. With those carried here, the kernel is left with the interactions.
"""

from copy import copy
from enum import IntEnum

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.engine.terms.base import Term
from gkrls_causal.engine.terms.inputs import Inputs
from gkrls_causal.engine.terms.spline import Curves


class Shape(IntEnum):
    LINE = 0
    WARPED_LINE = 1
    CURVE = 2


class Trend(Term):
    """Columns grouped by `shapes`. As built, each group adds a variance of about 1 to the prior."""

    def __init__(self, label: str, inputs: Inputs, n_knots: int, sample: Block) -> None:
        (self.variable,) = inputs.variables
        self.label, self.inputs, self.sources = label, inputs, inputs.sources
        self.warped = self.variable.name in inputs.warps
        lines = self._lines(sample)
        self.centre, self.spread = lines.mean(axis=0), lines.std(axis=0)
        self.curves: Curves | None = None
        shapes = [Shape.LINE, Shape.WARPED_LINE] if self.warped else [Shape.LINE] * lines.shape[1]
        if self.variable.levels is not None:
            self.spread = np.ones(lines.shape[1])
        else:
            z = (lines[:, -1] - self.centre[-1]) / self.spread[-1]
            distinct = np.unique(z)
            if len(distinct) > 2:
                knots = np.quantile(distinct, np.linspace(0, 1, min(n_knots, len(distinct))))
                self.curves = Curves.build(knots, z).normalised(z)
                shapes += [Shape.CURVE] * self.curves.weights.shape[1]
        self.shapes = np.array(shapes)
        self.scales = np.ones(len(shapes))
        self.penalised = np.ones(len(shapes), bool)

    def _lines(self, block: Block) -> Matrix:
        lines = self.inputs(block)
        return np.column_stack([self.variable(block), lines]) if self.warped else lines

    def raw(self, block: Block) -> Matrix:
        lines = (self._lines(block) - self.centre) / self.spread
        rows = lines.T if self.curves is None else np.vstack([lines.T, self.curves(lines[:, -1]).T])
        rows *= self.scales[:, None]
        return np.asarray(rows.T)

    def rescaled(self, scales: Vector, n_covariates: int) -> "Trend":
        """The term with these prior standard deviations.

        A slope shrunk to nothing was found to be small, not known to be. So that its interval does not shrink
        with it, uncertainty is reported as if the covariates' lines could together be as large as the noise.
        """
        term = copy(self)
        term.scales = scales
        term.most_shrinkage = np.where(self.shapes == Shape.LINE, n_covariates, np.inf)
        return term
