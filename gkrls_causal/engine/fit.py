"""The record of a fit, the columns that it can identify, and a logit's posterior mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.engine.bordered import Bordered, embedded, invert_either
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.single import Blurred, Family
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.engine.terms.base import Term, Variable, Varying
from gkrls_causal.engine.terms.linear import Absorbed, FixedEffect, Intercept
from gkrls_causal.exceptions import InputError

_EXACT = 1e-7


@dataclass(frozen=True)
class Fit:
    """Coefficients have a row per linear predictor. Flat vectors and matrices take those rows in turn."""

    design: Design
    family: Family
    coefficients: Matrix
    penalties: Vector
    information: Matrix
    identified: Mask
    """False for a coefficient whose column repeats others, and which is held at zero."""
    n: int
    deviance: float
    pearson: float
    """The sum of squares that estimates the scale, in a family that has one."""
    criterion: float = np.nan
    """-2 log restricted likelihood, up to a constant that is the same for every sketch."""
    converged: bool = True
    separated: bool = False
    total: float = 1.0
    """The outcome's own sum of squares, on the scale of `pearson`."""
    multipliers: Vector | float = 1.0
    """Each coefficient's penalty over its term's."""
    further_df: float = 0.0
    """What was spent on offsets that were learned from these rows."""
    given_ridge: Vector | None = None
    """Each coefficient's penalty, in place of what `penalties` make it."""
    blur: Variable | None = None
    """If a random effect was integrated out, the SD that it leaves in each row's linear predictor."""
    tuning_error: Vector | None = None
    """How far the coefficients move with one standard error of that effect's own SD."""
    level_weights: Vector | float = 1.0
    """The sampling weight of each of that effect's levels, which multiplies its prior too. Elsewhere 1."""
    is_least_squares: bool = False
    """Whether the coefficients solve the penalised normal equations, so that their scores need no pass."""

    @cached_property
    def ridge(self) -> Vector:
        """The penalty on each coefficient."""
        if self.given_ridge is not None:
            return self.given_ridge
        if (loadings := self.design.loadings(np.ones_like(self.identified))) is not None:
            return np.asarray(self.penalties @ loadings * self.level_weights)
        owners = self.design.owners(self.family.n_predictors)
        return np.asarray(np.append(self.penalties, 0.0)[owners] * self.multipliers * self.level_weights)

    @cached_property
    def inverse(self) -> Matrix:
        """The inverse of the penalised information."""
        return self._invert(self.ridge)

    @property
    def design_effects(self) -> Vector:
        return self._by_coefficient([term.design_effects for term in self.design.terms]) * self.level_weights

    @cached_property
    def credited_ridge(self) -> Vector:
        most = self._by_coefficient([term.most_shrinkage for term in self.design.terms])
        per_row = np.maximum(self.information.diagonal() / self.n, 1e-300)
        credited = np.minimum(self.ridge, most * self.design_effects * per_row)
        # A column that no training row reaches has no scale for that bound, and would lose its prior.
        return np.asarray(np.where(self.information.diagonal() > 0, credited, self.ridge))

    @cached_property
    def bread(self) -> Matrix:
        """`inverse`, with only the credited share of each penalty."""
        same = np.array_equal(self.credited_ridge, self.ridge)
        return self.inverse if same else self._invert(self.credited_ridge)

    @cached_property
    def edf(self) -> Vector:
        """Each coefficient's effective degrees of freedom."""
        return np.asarray(self.identified - self.ridge * self.inverse.diagonal())

    @property
    def residual_df(self) -> float:
        return max(self.n - float(self.edf.sum()) - self.further_df, 1e-8)

    @property
    def scale(self) -> float:
        return self.pearson / self.residual_df if self.family.has_scale else 1.0

    @property
    def interpolates(self) -> bool:
        """Whether the fit leaves nothing to estimate its scale from."""
        is_exact = self.residual_df < 1 or self.pearson <= _EXACT * self.total
        return is_exact if self.family.has_scale else self.family.is_noiseless

    @property
    def is_all_separated(self) -> bool:
        """Whether separation leaves too few rows with residuals to estimate the other coefficients from."""
        return self.separated and not (self.converged and self.deviance > self.edf.sum())

    @cached_property
    def raw_coefficients(self) -> Matrix:
        return self.design.unwhitened.inward(self.coefficients)

    def predictor(self, block: Block) -> Matrix:
        return self.design.predict(block, self.raw_coefficients)

    def mean(self, block: Block) -> Matrix:
        return self.family_at(block).mean(self.predictor(block))

    def family_at(self, block: Block) -> Family:
        return self.family if self.blur is None else cast(Family, Blurred(self.family, self.blur(block)))

    def where(self, of: Callable[[Term], object]) -> Array:
        return np.tile(self.design.where(of), self.family.n_predictors)

    def _by_coefficient(self, by_term: list[Vector | float]) -> Vector:
        spread = [np.broadcast_to(x, term.size) for x, term in zip(by_term, self.design.terms, strict=True)]
        return np.tile(np.concatenate(spread), self.family.n_predictors)

    def _invert(self, ridge: Vector) -> Matrix:
        diagonal = self.information.diagonal()
        if isinstance(self.information, Bordered):
            diagonal[self.information.split :] = 0
        elif np.count_nonzero(self.information) == np.count_nonzero(diagonal) and self.identified.all():
            return np.diag(1 / (diagonal + ridge))
        kept = self.information[np.ix_(self.identified, self.identified)]
        # The hair of ridge keeps a separated coefficient's variance huge rather than undefined.
        return embedded(invert_either(kept, (ridge + 1e-15 * diagonal)[self.identified])[0], self.identified)


def _precedence(term: Term) -> int:
    if isinstance(term, Intercept | Absorbed):
        return -1
    if isinstance(term, FixedEffect) or term.sparse:
        return 0
    return 2 if isinstance(term, Varying) else 1


def identified_columns(design: Design, gram: Matrix, n: int) -> Mask:
    """Which columns to keep, given the Gram matrix of one linear predictor.

    Of unpenalised columns that repeat each other, fixed effects stay, so that a covariate which they absorb
    is the one reported as dropped. The constant and the line within a `by=` term give way to all others.
    """
    placed = sorted(design.placed, key=lambda pair: _precedence(pair[0]))
    free = np.concatenate([np.arange(at.start, at.stop)[~term.penalised] for term, at in placed])
    identified = np.ones(design.size, bool)
    if isinstance(gram, Bordered):
        corner = gram.complement() if (free >= gram.split).any() else gram.corner
        identified[dependent_columns(corner, free[free < gram.split], gram.corner.diagonal())] = False
    else:
        identified[dependent_columns(gram, free)] = False
    if identified[free].sum() >= n:
        raise InputError(
            f"The model has {len(free):,} unpenalised coefficients and only {n:,} rows (n_samples = {n}). "
            "Move terms into a kernel or a random effect, or leave some out."
        )
    return identified


@dataclass(frozen=True)
class PosteriorMeanLogit:
    """Probabilities that allow for the uncertainty of their own linear predictor.

    A propensity is divided by, so one that is too bold does far more harm than one that is too timid.
    Averaged over its posterior, a logistic curve flattens by the factor sqrt(1 + pi * variance / 8) (MacKay
    1992). It is flattened about the `typical` row, so that a rare class stays as rare as it was.
    """

    fit: Fit
    typical: Vector
    covariance: Matrix

    @classmethod
    def of(cls, fit: Fit, sample: Block) -> "PosteriorMeanLogit":
        # Where the fit has its information, its predictor is uncorrelated with its slopes.
        if isinstance(fit.design.terms[0], Intercept) and not fit.design.n_eliminated:
            typical = fit.information[0] / fit.information[0, 0]
        else:
            weight = sample[WEIGHT] * fit.family.variance(fit.mean(sample))[:, 0]
            typical = fit.design.matrix(sample).totals(weight[:, None] / weight.sum())[0]
        scale = np.sqrt(fit.design_effects)
        return cls(fit, typical, fit.inverse * scale * scale[:, None])

    @cached_property
    def _forms(self) -> tuple[Design, Matrix, Matrix]:
        """The design, the coefficients and their covariance with the typical row's predictor, and their own.

        Where it can, it takes the whitening off the rows, since a variance needs few digits.
        """
        design = self.fit.design if self.fit.design.n_eliminated else self.fit.design.unwhitened
        vectors = np.vstack([self.fit.coefficients, self.covariance @ self.typical])
        return design, design.inward(vectors), design.inward_form(self.covariance)

    def mean(self, block: Block) -> Matrix:
        fit, (design, vectors, covariance) = self.fit, self._forms
        matrix, centre = design.matrix(block), fit.coefficients @ self.typical
        own, shared = matrix.times(vectors).T
        variance = matrix.quadratic(covariance) - 2 * shared + self.typical @ (self.covariance @ self.typical)
        flatter = np.sqrt(1 + np.pi / 8 * np.maximum(variance, 0))
        return fit.family.mean(fit.design.offset(block) + (centre + (own - centre) / flatter)[:, None])
