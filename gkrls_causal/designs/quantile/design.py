"""The score of a quantile under each arm, from the nuisances of one average effect."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.special import ndtri

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Role, Rows, length
from gkrls_causal.crossfit import diagnostics
from gkrls_causal.crossfit.driver import Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import SAMPLE_ROWS
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.design import AverageEffect
from gkrls_causal.designs.quantile.inversion import Distribution, Quantiles
from gkrls_causal.designs.quantile.regression import Regression, residuals
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import caveat
from gkrls_causal.inference.influence import Clustering, VarianceRule
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.variance import solve, variance
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import own

_OUTCOME, _WEIGHT = Role("outcome in its own units"), Role("weight in the distribution")


@dataclass(frozen=True)
class NormalScores:
    """Puts the normal score of each outcome's rank in its place, so that no long tail can sway the models."""

    classifies: bool
    """A classifier is given the score's sign."""
    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        sample = study.observed(split.data).rows.sample(SAMPLE_ROWS, np.random.default_rng(0))
        values, counts = np.unique(sample[Y], return_counts=True)
        scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
        scores = 1.0 * (scores > 0) if self.classifies else scores
        return split.assign(
            lambda x: {_OUTCOME: x[Y], Y: scores[np.searchsorted(values, x[Y]).clip(max=len(values) - 1)]}
        )


@dataclass(frozen=True)
class Shares:
    """The score of each arm's distribution function at its quantiles. Columns run by arm, then by level."""

    regression: Regression
    below: Callable[[Block], Matrix]
    coefficients: Array
    factors: Matrix
    """Those that allow for ties."""
    bias: Matrix
    """The SD of the bias that imbalance leaves."""
    within: tuple[Indices, Matrix] | None = None
    """The rows' positions, and the part of their residuals that the levels of a factor explain."""

    @classmethod
    def of(
        cls, study: Study, split: Split, regression: Regression, arms: Sequence[Distribution], levels: Vector
    ) -> "Shares":
        rows, mean = split.data.rows, regression.mean
        parts, factors = np.swapaxes([x.ties(levels) for x in arms], 0, 1)
        below = partial(_below, np.array([x.quantile(levels) for x in arms]), parts)
        found = cls(regression, below, regression.cross_fitted(split, below), factors, 0 * factors)
        if study.groups:
            block = rows.collect()
            left, weight = found.residuals(block), block[WEIGHT] * regression.counted(block)
            found = replace(found, within=(block[ROW], left - study.groups.within(block, weight)(left)))

        def sums(block: Block) -> tuple[float, Vector, Vector]:
            w, imbalance = block[WEIGHT], mean.arm_score(block).imbalance
            bias = np.zeros(len(arms)) if imbalance is None else w @ imbalance.sum(axis=2)
            squares = w @ np.column_stack([residuals(mean, block), found.residuals(block)]) ** 2
            return float(w @ mean.riesz(block)[0]), bias, squares

        target, bias, squares = rows.sum(sums)
        # The bias that the pairing leaves is in proportion to the noise of what is averaged.
        paired = np.outer(bias, np.sqrt(squares[1:] / (squares[0] or 1.0)))
        return replace(found, bias=np.hypot(paired, regression.bias[:, None]) / target)

    def fitted(self, block: Block) -> Array:
        found = self.regression.predict(self.coefficients, block)
        if self.within is None:
            return found
        return np.asarray(found + self.within[1][np.searchsorted(self.within[0], block[ROW]), None])

    def residuals(self, block: Block) -> Matrix:
        counted = self.regression.counted(block)[:, None]
        return np.asarray((self.below(block) - own(self.fitted(block), block[D])) * counted)

    def score(self, block: Block) -> LinearScore:
        share, fitted, arms = self.regression.mean.riesz(block)[0], self.fitted(block), np.eye(len(self.bias))
        weight = arms[block[D]] * self.regression.weights(block)[:, None]
        offset = share[:, None, None] * fitted + weight[..., None] * (self.below(block)[:, None] - fitted)
        return LinearScore(
            -share,
            (offset * self.factors).reshape(length(block), -1),
            loading=weight.repeat(fitted.shape[2], axis=1),
            imbalance=np.multiply.outer(share, (self.bias[..., None] * arms[:, None]).reshape(-1, len(arms))),
        )


def _below(quantiles: Matrix, parts: Matrix, block: Block) -> Matrix:
    y, threshold = block[_OUTCOME][:, None], quantiles[block[D]]
    return np.where(y == threshold, parts[block[D]], y < threshold)


@dataclass(frozen=True, kw_only=True)
class QuantileScores(AIPWScores):
    """A quantile's error is minus its distribution function's, times its sparsity, which is 1 / density."""

    shares: Shares
    root: Vector
    """Of the score of the `shares`."""
    quantiles: Quantiles

    def score(self, block: Block) -> LinearScore:
        found, values = self.shares.score(block), self.quantiles.values
        contrasts = np.kron(np.diff(np.eye(len(values)), axis=0).cumsum(axis=0), np.eye(values.shape[1]))
        slopes = -contrasts * self.quantiles.sparsity.ravel()
        offset = found.errors(self.root) @ slopes.T - np.outer(found.slope, (values[1:] - values[0]).ravel())
        assert found.imbalance is not None
        loading, imbalance = found.columns(found.loading) @ slopes.T, slopes @ found.imbalance
        return LinearScore(found.slope, offset, loading=loading, imbalance=imbalance)

    def nuisance(self, block: Block) -> dict[str, Vector]:
        fitted = self.shares.fitted(block)
        return super().nuisance(block) | {
            f"below_{level:g}_{self.arms.name(arm)}": fitted[:, arm, j]
            for arm in range(len(self.arms))
            for j, level in enumerate(self.quantiles.levels)
        }


@dataclass(frozen=True)
class QuantileEffects(AverageEffect[Any]):
    """The outcome's model and the weights are those of the average effect on its normal scores."""

    levels: Vector
    transform: NormalScores

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [self.transform, *super().nuisances]

    def scores(self, study: Study, split: Split) -> QuantileScores:
        mean, levels = super().scores(study, split), self.levels
        regression = Regression.of(mean, split)
        arms = _distributions(regression, split.data.rows, levels)
        shares = Shares.of(study, split, regression, arms, levels)
        solution = solve(split.data.rows, shares.score, _clusters(study))
        quantiles = Quantiles.of(arms, levels, solution)
        return QuantileScores(**vars(mean), shares=shares, root=solution.values, quantiles=quantiles)

    def variance(self, study: Study, split: Split, scores: QuantileScores) -> VarianceRule:
        clusters = _clusters(study)
        return lambda influence: variance(replace(influence, clusters=clusters))

    def diagnose(self, study: Study, first: Repeat[QuantileScores]) -> None:
        diagnostics.warn_of_poor_nuisances(study, first)
        diagnostics.warn_of_dominance(study, first, is_curve=True)

    def report(self, study: Study, repeats: Sequence[Repeat[QuantileScores]]) -> Report:
        average, target = super().report(study, repeats), repeats[0].scores.weights.target
        whose = ", in the overlap-weighted population" if target.estimand == "overlap" else average.whose
        rough = self.levels[np.any([x.scores.quantiles.is_rough for x in repeats], axis=(0, 1))].tolist()
        message = (
            f"Outcomes are tied or sparse near {listing(rough, 9)}. There the intervals and tests invert the "
            "arms' distributions, and the standard errors are conservative."
        )
        return replace(
            average,
            title=f"DML quantile effects: {study.outcome_name}",
            terms=[term for term in average.terms for _ in self.levels],
            estimand=f"The change in each quantile of the outcome{whose}.",
            findings=[*average.findings, caveat("Intervals", "heaps", message, at=rough) if rough else None],
            grid={"quantile": np.tile(self.levels, len(average.terms)).tolist()},
        )


def _clusters(study: Study) -> Clustering:
    """Further events would be in the units of the outcome, and a share has its own allowance for ties."""
    return replace(study.clusters, pseudo_events=None)


def _distributions(regression: Regression, rows: Rows, levels: Vector) -> list[Distribution]:
    rows = rows.assign(lambda block: {_WEIGHT: block[WEIGHT] * regression.weights(block)})
    y, arm, weight = itemgetter(_OUTCOME, D, _WEIGHT)(rows.collect([_OUTCOME, D, _WEIGHT]))
    y, arm, weight = y[weight != 0], arm[weight != 0], weight[weight != 0]
    # A heap at either end, such as zero earnings, marks the end of the scale.
    low, high = (
        end if np.sum(y == end) >= thresholds.FEW else beyond
        for end, beyond in ((y.min(), -np.inf), (y.max(), np.inf))
    )
    return [
        Distribution.of(y[arm == a], weight[arm == a], (low, high), levels)
        for a in range(len(regression.mean.arms))
    ]
