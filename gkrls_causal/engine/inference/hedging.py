"""Probabilities that allow for the uncertainty of their own linear predictor.

A propensity is divided by, so one that is too bold does far more harm than one that is too timid. Averaged
over its posterior, a logistic curve flattens by the factor sqrt(1 + pi * variance / 8) (MacKay 1992).
"""

from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.engine.fit import Fit


@dataclass(frozen=True)
class Hedge:
    """Flattens a fit about the `typical` row, so that a rare class stays as rare as it was."""

    fit: Fit
    typical: Vector
    covariance: Matrix

    @classmethod
    def of(cls, fit: Fit, sample: Block) -> "Hedge":
        # Where the fit has its information, its predictor is uncorrelated with its slopes.
        weight = sample[WEIGHT] * fit.family.variance(fit.mean(sample))[:, 0]
        typical = fit.design.matrix(sample).totals(weight[:, None] / weight.sum())[0]
        scale = np.sqrt(fit.design_effects)
        return cls(fit, typical, fit.inverse * scale * scale[:, None])

    def mean(self, block: Block) -> Matrix:
        fit, towards = self.fit, self.covariance @ self.typical
        matrix, centre = fit.design.matrix(block), fit.coefficients @ self.typical
        own, shared = matrix.times(np.vstack([fit.coefficients, towards])).T
        variance = matrix.quadratic(self.covariance) - 2 * shared + self.typical @ towards
        flatter = np.sqrt(1 + np.pi / 8 * np.maximum(variance, 0))
        return fit.family.mean(fit.design.offset(block) + (centre + (own - centre) / flatter)[:, None])
