"""A model's default inference: free of the bias of shrinkage, and robust to unequal and clustered noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, Literal, TypeAlias

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, Rows
from gkrls_causal.engine.bordered import diagonal_like
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import ADJUSTED, RowScores, clustered_meat, independent_meat
from gkrls_causal.engine.inference.debiasing import Undersmoothed
from gkrls_causal.engine.inference.incidental import (
    incidental_factors,
    incidental_score,
    modal_score,
    outcomes_per_effect,
)
from gkrls_causal.engine.inference.leverage import (
    ALONE,
    ClusterLeverage,
    Noise,
    inflation,
    leverage_form,
    row_noise,
)
from gkrls_causal.engine.inference.sandwich import check_cluster_count, group_totals
from gkrls_causal.engine.inference.separation import separated_meat
from gkrls_causal.engine.solvers.laplace import Passes
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.findings.records import Finding, merged, note
from gkrls_causal.inference.influence import Clustering, Influence
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import variance
from gkrls_causal.inputs.options import check_level
from gkrls_causal.models.effects.inference import (
    Clusters,
    Conley,
    cautions,
    cluster_rows,
    nesting,
    residual_df,
    spatial,
)
from gkrls_causal.models.effects.uncertainty import Outside, Uncertainty
from gkrls_causal.models.fitting.refinements import attenuating_effects
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.models.formula.expressions import FormulaColumns
from gkrls_causal.results.estimates import Estimates

Purpose: TypeAlias = Literal["coefficients", "effects", "predictions"]
"""Coefficients and effects are corrected. Predictions stay the model's own, and get wider intervals."""

_NOISE, _LOADINGS, _ERRORS, _LEVERAGE = (Role(x) for x in ("noise", "loadings", "errors", "leverage"))
# Past these, estimates take their variance from that of the coefficients, as single rows do.
_MOST_ESTIMATES, _MOST_LOADINGS, _MOST_WORK = 500, 1e8, 2e11

_CORRECTED = note("Method", "debiased", "Corrected for shrinkage, by balancing weights.")
_WIDENED = note("Intervals", "smoothing_bias", "Widened for smoothing bias.")
_INCIDENTAL = note("Method", "incidental_corrected", "Corrected for the bias that many fixed effects cause.")
_MODES = note("Method", "modes_corrected", "Corrected for the bias that small groups' random effects cause.")


@dataclass(frozen=True)
class Robust:
    """`rows` are those that were fitted, with the `ways` of clustering them."""

    fit: Fit
    training: Training
    rows: Rows
    ways: tuple[Role, ...]
    weights: Sequence[Vector]
    """For each way, the weight of each cluster."""
    conley: Conley | None
    purpose: Purpose

    @classmethod
    def of(
        cls, fit: Fit, training: Training, conley: Conley | None, cluster: Clusters | None, purpose: Purpose
    ) -> "Robust":
        rows, ways = (training.data.rows, []) if cluster is None else cluster_rows(training, cluster)
        rows = fit.design.fitted(rows)
        if fit.separated and fit.family.reports_observed:
            # The information is from before the last step, which for an infinite coefficient was not small.
            latest = Passes(fit.design, rows, training.target).expand(fit.family, fit.coefficients)
            fit = replace(fit, information=latest.gram)
        weights = [group_totals(rows, _weights, itemgetter(way))[1][:, 0] for way in ways]
        # Few levels after a bar are no fault of the user's, and the degrees of freedom show their cost.
        for each in [] if isinstance(cluster, Variable) else weights:
            check_cluster_count(len(each))
        return cls(fit, training, rows, tuple(ways), weights, conley, purpose)

    @cached_property
    def _smoothed(self) -> Undersmoothed:
        return Undersmoothed.of(self.fit, self.rows, self.training.target, self.purpose != "predictions")

    @property
    def size(self) -> int:
        return len(self._smoothed.step)

    @cached_property
    def outside(self) -> Outside | None:
        formulas = [term for term in self.fit.design.terms if isinstance(term, FormulaColumns)]
        return Outside.of(self.fit, self.training.data, [x for term in formulas for x in term.splined])

    @cached_property
    def _scores(self) -> RowScores:
        return RowScores.of(self.fit, self.rows, self.training.target, self.size)

    @property
    def _clusters(self) -> Clustering:
        return Clustering(self.ways, tuple(map(len, self.weights)), small_sample="always")

    @property
    def _coarsest(self) -> Role:
        return self.ways[int(np.argmin(self._clusters.counts))]

    def _notes(self, *own: Finding) -> tuple[Finding, ...]:
        is_smooth = self._smoothed.step.any()
        shrinkage = _WIDENED if self.purpose == "predictions" else _CORRECTED
        return merged(own, [shrinkage if is_smooth else None], cautions(self.fit, self.training))

    def pointwise(self) -> Uncertainty:
        """The error of the fit's own coefficients, under the widest prior that the data allow."""
        (meat, unseen), curvature = self._meat(), self._smoothed.curvature
        if self.fit.separated:
            meat = replace(meat, matrix=meat.matrix + separated_meat(self._scores, self.rows, False))
        matrix = curvature.sandwich(meat.matrix)
        if curvature.ridge.any():
            matrix = matrix + curvature.smoothing_bias()
        if unseen.any():
            matrix = matrix + diagonal_like(matrix, unseen)
        notes = self._notes(*meat.notes)
        return replace(meat, matrix=matrix, notes=notes, shift=self._smoothed.step, outside=self.outside)

    def estimates(
        self, terms: Sequence[str], values: Vector, gradients: Matrix, level: float, **more: Any
    ) -> Estimates:
        """For values with these gradients in the leading parameters. `more` has further fields."""
        smoothed, notes = self._smoothed, list(more.pop("findings", ()))
        gradients = np.pad(gradients, [(0, 0), (0, self.size - gradients.shape[1])])
        directions, bias = smoothed.directions(gradients)
        shift = gradients @ smoothed.step
        if self.purpose == "predictions":
            bias = bias + np.outer(shift, shift)
        else:
            values = values + shift
        if self.purpose != "predictions" and incidental_factors(self.fit):
            values, left = self._without_incidental_bias(values, directions)
            bias = bias + np.outer(left, left)
            notes.append(_INCIDENTAL if self.purpose == "coefficients" else None)
        if self.purpose == "coefficients" and (shares := attenuating_effects(self.fit, self.rows)):
            shift = directions @ modal_score(self._scores, self.rows, list(shares))
            # The effects' variances are too small as well, the more so beside one that is integrated out.
            left = shift * (0.5 if self.fit.blur is None else 2.0)
            values, bias = values + shift, bias + np.outer(left, left)
            # Undoing the shrinkage stretches the noise too.
            directions = directions / np.prod([1 - share for share in shares.values()])
            notes.append(_MODES)
        if self.fit.separated:
            bias = bias + directions @ separated_meat(self._scores, self.rows, True) @ directions.T
        noise = (
            self._by_influence(directions)
            if self._affords(len(values))
            else self._by_meat(directions, gradients)
        )
        covariance, own = noise.covariance + bias, noise.covariance.diagonal()
        # Satterthwaite's rule, for a sum of which only the noise's part is estimated from residuals.
        gain = np.divide(covariance.diagonal(), own, out=np.ones(len(own)), where=own > 0).clip(1, 1e3) ** 2
        df = np.minimum(noise.df * gain, np.maximum(noise.df, min(self._clusters.df, self.fit.residual_df)))
        return Estimates(
            terms=tuple(terms),
            values=values,
            covariance=covariance,
            df=float(df.min(initial=np.inf)),
            _term_df=df,
            level=check_level(level),
            findings=merged(notes, self._notes(*noise.findings)),
            **more,
        )

    def _without_incidental_bias(self, values: Vector, directions: Matrix) -> tuple[Vector, Vector]:
        """Also gives the size of the bias that is left, which falls as the square of the outcomes per level.

        In an average effect the first order all but cancels, since the fixed effects are too spread out too.
        """
        if self.purpose == "effects":
            return values, values / outcomes_per_effect(self.fit) ** 2 / 2
        shift = directions @ incidental_score(self._scores, self.rows)
        return values + shift, shift * np.minimum(np.abs(shift) / np.maximum(np.abs(values), 1e-300), 1) / 2

    def _affords(self, count: int) -> bool:
        width = sum(term.size for term in self.fit.design.terms if not term.sparse)
        work = min(self._clusters.counts, default=0) * count * width**2
        fits = count <= _MOST_ESTIMATES and count * self.rows.n <= _MOST_LOADINGS and work <= _MOST_WORK
        return self.conley is None and count > 0 and fits

    def _by_influence(self, directions: Matrix) -> Solution:
        """Residuals of the size that cross-fitting would give go to the rules of the causal calls."""
        fit, count = self.fit, len(directions)
        # In like units, so that no estimate drowns the others in the working model of the noise.
        units = np.sqrt(
            np.abs(np.sum(directions @ self._smoothed.curvature.information * directions, axis=1))
        )
        units[units == 0] = 1
        by_rows = leverage_form(fit) if not self.ways and fit.family.n_predictors == 1 else None
        rows = self.rows.assign(partial(_parts, self._scores, directions / units[:, None], by_rows))
        unseen = np.zeros((count, count))
        if fit.family.n_predictors > 1:
            score = partial(
                _of_classes, np.sqrt(fit.n / max(fit.n - fit.edf.sum() / fit.family.n_predictors, 1))
            )
        elif self.ways:
            table = ClusterLeverage.of(self._scores, rows, self._coarsest, _kept_noise, _LOADINGS)
            score, unseen = partial(_of_clusters, table, self._coarsest), table.unseen
        else:
            score = partial(_of_rows, float(fit.edf.sum()) / fit.n)
        rows = rows.assign(score)
        if isinstance(rows, MemoryRows):
            rows = MemoryRows(rows.collect([ROW, WEIGHT, _ERRORS, _LOADINGS, _LEVERAGE, *self.ways]))
        identity = np.eye(count)
        found = variance(Influence(rows, Root(_score, np.zeros(count), identity), self._clusters, identity))
        covariance = (found.covariance + unseen) * np.outer(units, units)
        return replace(found, covariance=covariance, findings=(self._clusters.note,))

    def _by_meat(self, directions: Matrix, gradients: Matrix) -> Solution:
        meat, unseen = self._meat()
        if meat.indefinite and (np.sum(directions @ meat.matrix * directions, axis=1) < 0).any():
            meat = meat.repaired()
        covariance = directions @ meat.matrix @ directions.T + gradients * unseen @ gradients.T
        return Solution(np.zeros(len(directions)), covariance, meat.df, findings=meat.notes)

    def _meat(self) -> tuple[Uncertainty, Vector]:
        """The variance of the sum of all the scores, and what it misses in each fixed effect."""
        fit, scores, rows, unseen = self.fit, self._scores, self.rows, np.zeros(self.size)
        factor, is_single = 1.0, fit.family.n_predictors == 1
        if fit.design.absorbed and (self.ways or self.conley or not is_single):
            factor, unseen[: fit.coefficients.size] = nesting(fit, fit.design.informative(rows), self.ways)
        if self.conley is not None:
            return spatial(scores, self.training, self.conley), unseen
        if not self.ways:
            rows = rows.assign(partial(_with_lost_share, scores)) if is_single else rows
            matrix = independent_meat(scores, rows) * (1.0 if is_single else fit.n / fit.residual_df)
            return Uncertainty(matrix, residual_df(fit), (self._clusters.note,)), unseen
        if is_single:
            rows = rows.assign(partial(_noise_column, scores))
            table = ClusterLeverage.of(scores, rows, self._coarsest, _kept_noise, None)
            rows = rows.assign(partial(_with_larger_means, table, self._coarsest))
        matrix = clustered_meat(scores, rows, self.ways, checks=False)[0] * factor
        df = max(min(each.sum() ** 2 / (each @ each) for each in self.weights) - 1, 1)
        return Uncertainty(matrix, df, (self._clusters.note,), indefinite=len(self.ways) > 1), unseen


def _weights(block: Block) -> Matrix:
    return block[WEIGHT][:, None]


def _kept_noise(block: Block) -> Noise:
    return Noise(*block[_NOISE].T)


def _noise_column(scores: RowScores, block: Block) -> Block:
    return {_NOISE: np.column_stack(Noise.of(scores, block, scores.fit.predictor(block)))}


def _with_lost_share(scores: RowScores, block: Block) -> Block:
    """Each squared score gets back what the fit took of it, at the model's variance.

    A prediction may rest on a few rows, whose own residuals would be too unsteady to be scaled up.
    """
    noise, matrix = row_noise(scores, block)
    size = np.sqrt(noise.score**2 + noise.leverage(scores.fit.inverse, matrix) * noise.variance)
    return {ADJUSTED: np.copysign(size, noise.score)[:, None]}


def _with_larger_means(table: ClusterLeverage, way: Role, block: Block) -> Block:
    noise, at = _kept_noise(block), np.searchsorted(table.codes, block[way])
    return {ADJUSTED: (noise.score + noise.information * ((table.between - 1) * table.residual)[at])[:, None]}


def _parts(
    scores: RowScores, directions: Matrix, by_rows: tuple[Design, Matrix] | None, block: Block
) -> Block:
    """Each row's part in the estimates' errors, and their loadings on its score, both without its weight."""
    fit, size = scores.fit, scores.fit.coefficients.size
    design, form = by_rows or (fit.design.unwhitened, np.empty((0, 0)))
    matrix, score, by_cut = scores.factors(design, block)
    each = directions[:, :size].reshape(len(directions), *fit.coefficients.shape).swapaxes(0, 1)
    loadings = np.array([matrix.times(design.inward(x)) for x in each])
    errors = np.einsum("lnk,nl->nk", loadings, score) + by_cut @ directions[:, size:].T
    found: Block = {_ERRORS: errors / block[WEIGHT][:, None]}
    eta = matrix.times(design.inward(fit.coefficients)) + design.offset(block)
    if len(loadings) > 1:
        information = fit.family.information(block[scores.target], eta) * scores.normaliser
        squares = np.einsum("ank,nab,bnk->nk", loadings, information, loadings)
        return found | {_LOADINGS: np.sqrt(np.maximum(squares, 0))}
    noise = Noise.of(scores, block, eta)
    found |= {_LOADINGS: loadings[0], _NOISE: np.column_stack(noise)}
    return found | {_LEVERAGE: noise.leverage(form, matrix)[:, None]} if by_rows else found


def _finished(errors: Matrix, noise: Noise, block: Block) -> Block:
    """The errors have their leverage in them already, so the jackknife is to add none."""
    loadings = block[_LOADINGS] * (noise.weight / block[WEIGHT] * np.sqrt(noise.variance))[:, None]
    return {_ERRORS: errors, _LOADINGS: loadings, _LEVERAGE: np.zeros((len(errors), 1))}


def _of_rows(usual: float, block: Block) -> Block:
    """The leverage that all rows have gets HC2's factor, and what a row has beyond that gets HC3's."""
    noise, leverage = _kept_noise(block), block[_LEVERAGE]
    found = _finished(block[_ERRORS] * inflation(leverage, np.maximum(leverage - usual, 0)), noise, block)
    return found | {_ERRORS: np.where(leverage > 1 - ALONE, found[_LOADINGS], found[_ERRORS])}


def _of_clusters(table: ClusterLeverage, way: Role, block: Block) -> Block:
    noise, at = _kept_noise(block), np.searchsorted(table.codes, block[way])
    residual = noise.weight / block[WEIGHT] * noise.information * table.residual[at]
    of_mean = table.mean_loading[at] * residual[:, None]
    errors = (block[_ERRORS] - of_mean) * table.within[at] + of_mean * table.between[at, None]
    return _finished(errors, noise, block)


def _of_classes(factor: float, block: Block) -> Block:
    """With several linear predictors, only an estimate's own leverage is told apart from the average."""
    return {_ERRORS: block[_ERRORS] * factor, _LEVERAGE: block[_LOADINGS] ** 2}


def _score(block: Block) -> LinearScore:
    return LinearScore(-block[_LEVERAGE], block[_ERRORS], loading=block[_LOADINGS])
