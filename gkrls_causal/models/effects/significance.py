"""Which test each penalised term of a model gets."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Role, Rows
from gkrls_causal.engine.adaptive.terms import SelectedColumns, StepOffset
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.goodness import upper_edf
from gkrls_causal.engine.inference.sandwich import Codes, cluster_meat, crossed
from gkrls_causal.engine.inference.term_tests import (
    AddedScores,
    after_search,
    between_levels,
    ratio_test,
    wald_test,
)
from gkrls_causal.engine.terms.base import Multiplier, Term, Variable, Varying, bare
from gkrls_causal.engine.terms.kernel import Kernel
from gkrls_causal.engine.terms.linear import FixedEffect, Intercept, RandomEffect
from gkrls_causal.engine.terms.trend import Trend
from gkrls_causal.exceptions import ConvergenceError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.models.effects.inference import Clusters, Conley, cluster_rows, residual_df, spatial_meat
from gkrls_causal.models.fitting.steps import ModelOptions, fit_design, penalty_names, prepare
from gkrls_causal.models.fitting.training import Training

Meat = Callable[[AddedScores], Matrix]

_MOST_LEVELS = 1000
_MOST_COLUMNS = 3000
# The share of the test's size that is kept for the kernel as learned, which may see what the first cannot.
_LEARNED_SHARE = 0.1
_DECISIVE = 1e-6
# A share of the weight.
_SMALL_LEVEL = 0.1
_PREDICTOR = Role("linear predictor")


def learned_labels(design: Design) -> list[str]:
    return list(dict.fromkeys(term.label for term in design.terms if isinstance(bare(term), Trend)))


def robust_meat(design: Design, training: Training, vcov: object, cluster: Clusters | None) -> Meat:
    """The sum of products of scores that goes with a sandwich covariance."""
    if isinstance(vcov, Conley):
        return lambda scores: spatial_meat(scores, len(scores.total), training, vcov)
    if cluster is None:
        return partial(_independent, design.fitted(training.data.rows))
    rows, roles = cluster_rows(training, cluster)
    ways: list[tuple[int, Codes]] = [(1, itemgetter(role)) for role in roles]
    if len(roles) > 1:
        ways.append((-1, partial(crossed, roles)))
    return partial(_clustered, design.fitted(rows), ways)


def _independent(rows: Rows, scores: AddedScores) -> Matrix:
    def products(block: Block) -> Matrix:
        each = scores(block)
        return each.T @ each

    return np.asarray(rows.sum(products) * rows.n / scores.null.residual_df)


def _clustered(rows: Rows, ways: Sequence[tuple[int, Codes]], scores: AddedScores) -> Matrix:
    return np.asarray(sum(sign * cluster_meat(rows, scores.totals, codes).corrected for sign, codes in ways))


@dataclass(frozen=True)
class Significance:
    """`data` are the training rows before imputation. Without a `meat`, the model's variance is trusted."""

    fit: Fit
    training: Training
    data: Dataset
    recipe: ModelOptions
    meat: Meat | None
    are_rows_dependent: bool
    sandwich: Matrix | None = None
    """If given, a spline keeps Wald's test, which is the more powerful, and must pass it under this too."""

    def table(self) -> pd.DataFrame:
        labels = dict.fromkeys(x.label for x in self.fit.design.terms if not isinstance(x, SelectedColumns))
        penalised = set(self.fit.design.penalty_terms)
        rows = [
            (label, self.fit.edf[self._columns(_tested(self.fit.design, label))].sum(), *self._test(label))
            for label in labels
            if label in penalised
        ]
        return pd.DataFrame(rows, columns=["term", "edf", "test", "statistic", "p_value"])

    def _test(self, label: str) -> tuple[str, float, float]:
        fit, untested = self.fit, ("none", np.nan, np.nan)
        terms = _tested(fit.design, label)
        is_random = isinstance(terms[0], RandomEffect)
        if (
            fit.separated
            or terms[0].eliminated
            or fit.interpolates
            or not fit.converged
            or sum(x.size for x in terms) * fit.family.n_predictors
            > (_MOST_LEVELS if is_random else _MOST_COLUMNS)
            # Dependence among rows would look just like a random effect.
            or (is_random and self.are_rows_dependent)
        ):
            return untested
        learned = learned_labels(fit.design)
        own = self._columns(terms) & fit.identified
        is_spline = not fit.ridge[own].all()
        is_robust = self.meat is not None and not (is_spline and self.sandwich is not None)
        # A class has no variance but the one that its chance gives it.
        if is_random and fit.family.has_classes and not self.training.unequal_weights:
            is_robust = False
        if is_robust or label in learned or fit.family.n_predictors > 1 or self._feeds_selection(terms):
            with suppress(ConvergenceError):
                if not np.isnan(p_value := self._score_test(label, terms)):
                    return "score", np.nan, p_value
            return untested
        if is_spline:
            at, rank = np.flatnonzero(own), self._upper_edf[own].sum()
            covariances = [x for x in (fit.scale * fit.bread, self.sandwich) if x is not None]
            return "Wald", *min(wald_test(fit, at, each, rank, residual_df(fit)) for each in covariances)
        random = self._columns(
            [x for x in fit.design.terms if isinstance(x, RandomEffect) or x.label in learned]
        )
        random &= ~own
        return "ratio", *ratio_test(fit, np.flatnonzero(own), random, residual_df(fit))

    def _columns(self, among: Sequence[Term]) -> Mask:
        return self.fit.where(lambda term: term in among)

    def _feeds_selection(self, terms: Sequence[Term]) -> bool:
        return self.recipe.adaptive and any(isinstance(x, Kernel | Trend) for x in terms)

    @cached_property
    def _rows(self) -> Rows:
        return self.fit.design.fitted(self.training.data.rows)

    @cached_property
    def _upper_edf(self) -> Vector:
        return upper_edf(self.fit)

    @cached_property
    def _first_kernels(self) -> Design:
        """The kernels at the bandwidths from which learning starts, in which the outcome has no say."""
        layout = self.recipe.layout
        layout = replace(layout, terms=[spec for spec in layout.terms if spec.kind == "kernel"])
        return prepare(replace(self.recipe, layout=layout), self.data)[0].design(1)

    def _score_test(self, label: str, terms: Sequence[Term]) -> float:
        design, rows, target = self.fit.design, self._rows, self.training.target
        others, offsets = [x for x in design.terms if x not in terms], design.offsets
        if self._feeds_selection(terms):
            if any(isinstance(x, Kernel) for x in others):
                return np.nan  # The selected terms mix the covariates of all the kernels.
            others = [x for x in others if not isinstance(x, SelectedColumns)]
            offsets = [x for x in offsets if not isinstance(x, StepOffset)]
        level, smaller = self._within_level(terms) or (None, Design.of(others or [Intercept()], offsets))
        null = self._fit_of(smaller)
        if level is not None:
            held = self.fit.edf[~self.fit.where(partial(_is_of, level))].sum()
            null = replace(null, further_df=float(held))
        if null.separated or not null.converged:
            return np.nan

        def test(columns: Sequence[Term]) -> float:
            scores = AddedScores.of(null, Design.of(columns), rows, target, level)
            if self.meat is None or not isinstance(columns[0], RandomEffect):
                return scores.p_value(self.meat)
            if null.family.n_predictors > 1:
                return scores.p_value(self.meat if self.training.unequal_weights else None)
            if not np.isnan(p_value := between_levels(scores, rows)):
                return p_value
            # With one row for each level, the effect is just what exceeds the family's own variance.
            is_known = not (null.family.has_scale or self.training.unequal_weights)
            return scores.p_value(None if is_known else self.meat)

        if label not in learned_labels(design):
            return test(terms)
        first = _tested(self._first_kernels, label)
        p_value = min(test(first) / (1 - _LEARNED_SHARE), 1.0)
        if p_value < _DECISIVE:
            return p_value
        # Each covariate has a bandwidth, and a size for its own curve.
        count = 2 * sum(isinstance(bare(x), Trend) for x in first)
        return float(np.fmin(p_value, after_search(test(terms), count) / _LEARNED_SHARE))

    def _within_level(self, tested: Sequence[Term]) -> tuple[Multiplier, Design] | None:
        """For a small level's smooth, a null model in which only that level's terms are fitted again.

        The level has little say in the others, and to refit them all for each level takes cubic time.
        """
        fit, design = self.fit, self.fit.design
        if not isinstance(tested[0], Varying) or (level := tested[0].by).code is None:
            return None
        factors = [x for x in design.terms if isinstance(x, FixedEffect) or x.sparse]
        is_main = [type(x) is FixedEffect and x.factor.name == level.variable.name for x in factors]
        # Another factor's levels may lie within this one, and would then be fitted to its rows alone.
        is_nested = any(x.sparse and not main for x, main in zip(factors, is_main, strict=True))
        if is_nested or fit.family.n_predictors > 1 or fit.blur or not self.training.data.in_memory:
            return None
        if self._rows.sum(lambda block: block[WEIGHT] @ level(block)) > _SMALL_LEVEL * fit.n:
            return None
        own = [x for x in design.terms if _is_of(level, x) and x not in tested]
        if any(is_main):
            own = [Varying("level", Intercept(), level), *(x for x in own if type(bare(x)) is not Intercept)]
        if not own:
            return None
        positions, predictor = self._predictor
        block, rest = self._rows.collect(), predictor.copy()
        for term, at in zip(design.terms, design.unwhitened.columns, strict=True):
            if _is_of(level, term):
                rest -= term.predict(block, fit.raw_coefficients[:, at])[:, 0]
        held = Variable("held", frozenset(), compute=lambda x: rest[np.searchsorted(positions, x[ROW])])
        return level, Design.of(own, [held])

    @cached_property
    def _predictor(self) -> tuple[Indices, Vector]:
        """The rows' positions, and their linear predictor."""
        found = self._rows.assign(lambda block: {_PREDICTOR: self.fit.predictor(block)[:, 0]}).collect()
        return found[ROW], found[_PREDICTOR]

    def _fit_of(self, design: Design) -> Fit:
        """A smaller model. Penalties that the user fixed stay so."""
        fit, count = self.fit, self.fit.family.n_predictors
        names, kept = (penalty_names(each.penalty_labels, count) for each in (fit.design, design))
        fixed = {
            names[j]: x for j, x in self.recipe.smoothing(fit.design, count).fixed.items() if names[j] in kept
        }
        recipe = replace(self.recipe, penalty=fixed)
        return fit_design(recipe, design, fit.family, self._rows, self.training.target)


def _is_of(level: Multiplier, term: Term) -> bool:
    return isinstance(term, Varying) and term.by.name == level.name


def _tested(design: Design, label: str) -> list[Term]:
    """The parts of a term. The mean of one level of a factor is no part of its curve."""
    return [
        term
        for term in design.terms
        if term.label == label
        and not (isinstance(term, Varying) and isinstance(term.inner, Intercept) and term.by.code is not None)
    ]
