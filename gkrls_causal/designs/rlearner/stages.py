"""The R-learner's stages: residualise, then regress u / v on the effect modifiers with weights v^2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from gkrls_causal.analyses.targeting import PRIORITY, HasResiduals
from gkrls_causal.annotations import Missing
from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role, length
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.checks.counts import cross_table
from gkrls_causal.crossfit.checks.missing_outcomes import responded
from gkrls_causal.crossfit.driver import Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import INDEX, Index
from gkrls_causal.crossfit.nuisances import CrossFitter, Nuisance
from gkrls_causal.crossfit.scores import Prediction, Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.design import AverageEffect
from gkrls_causal.designs.rlearner.blend import blend, jackknife
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.inference.goodness import upper_edf
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner, Predictor
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.learners.splits import KernelPredictor
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.results.summary import format_number
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import Target
from gkrls_causal.weights.levels import controls, with_columns

EFFECT = Role("effect")
PSEUDO_OUTCOME = Role("pseudo-outcome")

MARGINAL = Role("marginal mean")
_WITHIN = Role("residuals within levels")
_LOG_SQUARE = Role("log squared residual")
_LOG_NOISE = Role("log noise variance")
_LEAST_RESIDUAL = 1e-6
_LEAST_CHANCE = 0.05
_LEAST_TRAINING = 20
# Of a squared standard normal. The noise's model is fitted to logarithms, and so is short by this factor.
_GEOMETRIC_MEAN = np.exp(-np.euler_gamma) / 2


class RLoss(HasResiduals, Protocol):
    """What the last stage needs of a design's scores, whether the treatment has two arms or is a dose."""

    def marginal(self, block: Block) -> Vector: ...
    def sampling(self, block: Block) -> Vector: ...
    def seen(self, block: Block) -> Mask | bool: ...
    def scaled(self, split: Split) -> Self: ...


@dataclass(frozen=True)
class Residualised(AIPWScores):
    """The ATE's scores, and the residuals of the R-loss.

    If outcomes are missing at random, the rows that have one are a study with the same conditional effects
    and another propensity. The R-loss is that study's, and so divides by no arm's chance of response.
    """

    pooled: bool = False

    def propensities(self, block: Block) -> Matrix:
        found = self.weights.propensities(block)
        assert found is not None
        return found

    def chances(self, block: Block) -> Matrix:
        """Each arm's propensity among the rows that have an outcome."""
        if self.least_response is None:
            return self.propensities(block)
        return np.asarray(self.propensities(block) * self.response(block) / self._chance_seen(block)[:, None])

    def _chance_seen(self, block: Block) -> Vector:
        return np.asarray((self.propensities(block) * self.response(block)).sum(axis=1))

    def sampling(self, block: Block) -> Vector:
        """Weights under which the rows that have an outcome stand for all."""
        if self.least_response is None:
            return block[WEIGHT]
        return np.asarray(block[WEIGHT] * self.seen(block) / self._chance_seen(block))

    def overlap_lost(self, block: Block) -> Vector:
        """e (1 - e), over the same among the rows that have an outcome."""
        return np.asarray(self.propensities(block).prod(axis=1) / self.chances(block).prod(axis=1))

    def marginal(self, block: Block) -> Vector:
        """m(x), the outcome's mean over both arms."""
        if self.pooled:
            return block[MARGINAL][:, 0]
        return np.asarray((self.chances(block) * block[MEANS]).sum(axis=1))

    def residuals(self, block: Block) -> tuple[Vector, Vector]:
        """Both are 0 in a row without an outcome."""
        if _WITHIN in block:
            return block[_WITHIN][:, 0], block[_WITHIN][:, 1]
        seen = self.seen(block)
        return (block[Y] - self.marginal(block)) * seen, (block[D] - self.chances(block)[:, 1]) * seen

    def scaled(self, split: Split) -> Self:
        return self

    def predictions(self, block: Block) -> dict[str, Prediction]:
        outcome = Prediction(self.marginal(block), block[Y], self.seen(block))
        return {"outcome": outcome} | super().predictions(block)


@dataclass(frozen=True)
class _WithinResiduals:
    """The residuals of the R-loss without the effects of any levels."""

    plain: Residualised
    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        if study.groups is None:
            return split
        scores, block = self.plain, split.data.rows.collect()
        (u, v), seen = scores.residuals(block), np.broadcast_to(scores.seen(block), split.data.n)
        # The fitted effect is set aside, or each row would be given a part of its neighbours' effects.
        effect = np.zeros(len(v)) if scores.pooled else block[MEANS] @ [-1, 1]
        within = study.groups.within(block, block[WEIGHT] * seen)
        left = within.beyond(within.span(controls(study, split)), np.column_stack([u - effect * v, v]))
        left[:, 0] += effect * left[:, 1]
        split = with_columns(split, {_WITHIN: left * seen[:, None]})
        return split if scores.pooled else scores.within_levels(study, split)


@dataclass(frozen=True)
class RLearner(AverageEffect[Residualised]):
    """The design of the ATE, with a last stage."""

    last: "LastStage"

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [*super().nuisances, _WithinResiduals(self.plain), self.last]

    def report(self, study: Study, repeats: Sequence[Repeat[Residualised]]) -> Report:
        report, title = (
            super().report(study, repeats),
            f"R-learner: effects on {study.outcome_name}, and their average",
        )
        return replace(report, title=title, findings=[describe_variation(study, repeats), *report.findings])

    def aimed_at(self, target: Target) -> AverageEffect[Residualised]:
        return AverageEffect([*self.fitted, self.last], self.plain).aimed_at(target)


@dataclass(frozen=True)
class LastStage:
    """The cross-fitted `EFFECT`. It keeps any blend under that role."""

    effect: Learner
    modifiers: tuple[str, ...]
    plain: RLoss
    missing: Missing
    blends: bool
    """Whether the difference of the arms' models may take a share."""

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"effect": self.effect}

    @property
    def of_arms(self) -> Residualised | None:
        """The scores, unless the treatment is a dose."""
        return self.plain if isinstance(self.plain, Residualised) else None

    def cross_fit(self, study: Study, split: Split) -> Split:
        scores, last = self.of_arms, CrossFitter(self.effect, study.share_tuning)
        is_default = self.effect.policy.blend and not (scores and scores.pooled)
        arms = list(split.models[MEANS].values()) if is_default and scores else []
        if self.learns_bandwidths:
            split = self._with_noise(split, study.outcome.is_binary, arms)
        models = last.by_fold(replace(split, data=self.last_stage(split)), [PSEUDO_OUTCOME])
        split = last.predict(split, models, EFFECT, 1)
        if is_default:
            optimism = _tuning_df(next(iter(models.values()))[0]) if study.shares_tuning(self.effect) else 0.0
            split = self._blended(study, split, arms if self.blends else [], optimism)
        if scores and study.outcome.is_binary:
            split = split.assign(lambda block: {EFFECT: block[EFFECT].clip(-1, 1)})
        if scores and scores.pooled:

            def arm_means(block: Block) -> Block:
                return {MEANS: block[MARGINAL] + block[EFFECT] * ([0, 1] - scores.chances(block)[:, 1:])}

            split = split.assign(arm_means)
        return split

    def _blended(
        self, study: Study, split: Split, arms: Sequence[Sequence[Predictor]], optimism: float
    ) -> Split:
        scores, of_arms, index = self.plain.scaled(split), self.of_arms, _mean_index(split) if arms else None
        average = solve(split.data.rows, scores.score, study.clusters, None)

        def rivals(block: Block) -> Matrix:
            absent = np.zeros(length(block))
            difference = block[MEANS] @ [-1, 1] if arms else absent
            propensity = of_arms.propensities(block)[:, 1] if index and of_arms else absent
            return np.column_stack([difference, block[EFFECT], propensity])

        found = blend(
            split.data,
            rivals,
            lambda block: (*scores.residuals(block), self._precision(block)),
            optimism,
            (average.values[0], np.sqrt(average.covariance[0, 0])),
            arms,
            index,
        )
        shares, level = np.array([*found.shares, found.slope])[:, None], found.level
        split = split.assign(lambda block: {EFFECT: rivals(block) @ shares + level}).keeping(EFFECT, found)
        line = "" if index is None else " and a line in the propensity"
        message = (
            f"By held-out loss, the effects are {found.shares[0]:.2f} times the difference of the arms' "
            f"models plus {found.shares[1]:.2f} times the last stage, with a constant{line}."
        )
        return split.noting(note("Method", "blend", message, shares=found.shares) if arms else None)

    @property
    def learns_bandwidths(self) -> bool:
        effect = self.effect.kernel
        if effect is None or effect.formula is not None or effect.terms is not None:
            return False
        return isinstance(effect.bandwidth, str) and effect.bandwidth == "auto"

    def _with_noise(self, split: Split, is_binary: bool, arms: Sequence[Sequence[Predictor]]) -> Split:
        """Cross-fit the log of the noise's variance, up to a constant.

        REML assumes equal noise, and would shorten bandwidths to chase the rows that have more. Weights that
        depend on the modifiers alone leave the target as it was.

        A residual also holds the error of the outcome's model, which in an extreme row can dwarf the noise
        and would be read as an effect. The spread of the folds' `arms` measures it.
        """
        scores = self.plain

        def products(block: Block) -> Vector:
            u, v = scores.residuals(block)
            return np.array([scores.sampling(block) @ term for term in (u * u, u * v, v * v)])

        uu, uv, vv = split.data.rows.sum(products) / split.data.n

        def log_squares(block: Block) -> Block:
            u, v = scores.residuals(block)
            # A rare event's residual is nearly always tiny, which would hide its variance from the logarithm.
            chance = scores.marginal(block).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
            squares = chance * (1 - chance) if is_binary else (u - v * uv / vv) ** 2
            # The floor keeps residuals near zero from becoming outliers. Precisions need no sampling weights.
            return {_LOG_SQUARE: np.log(squares / (uu or 1.0) + 0.01), WEIGHT: np.ones(len(u))}

        noise = CrossFitter(KernelLearner(gkrls(bandwidth="paper")))
        data = only(self.observed(split).assign(log_squares), self.modifiers)
        split = noise.predict(split, noise.by_fold(replace(split, data=data), [_LOG_SQUARE]), _LOG_NOISE, 1)
        if is_binary or not arms or (of_arms := self.of_arms) is None:
            return split

        def with_error(block: Block) -> Block:
            chances = of_arms.chances(block)
            means = [np.sum(np.hstack([arm(block) for arm in fold]) * chances, axis=1) for fold in arms]
            error = jackknife(np.array(means))[:, None] / (uu or 1.0)
            return {_LOG_NOISE: np.log(np.exp(block[_LOG_NOISE]) + _GEOMETRIC_MEAN * error)}

        return split.assign(with_error)

    def last_stage(self, split: Split) -> Dataset:
        """The rows whose weighted squared error is the R-loss, (u - v tau)^2, over any modelled noise."""
        scores, data = self.plain, self.observed(split)
        partly = self._with_drop_out if self.modifiers != data.schema.names else None

        def weight(block: Block) -> Vector:
            # Over the other covariates, the effect is then averaged as it would be without drop-out.
            return self._precision(block) * partly.overlap_lost(block) if partly else self._precision(block)

        mean_weight = data.rows.sum(lambda block: weight(block) @ scores.residuals(block)[1] ** 2) / data.n
        # A dose may be in any units.
        least = _LEAST_RESIDUAL * (1 if self.of_arms else np.sqrt(mean_square(scores, data)))

        def columns(block: Block) -> Block:
            u, v = scores.residuals(block)
            v = np.copysign(np.maximum(np.abs(v), least), 2.0 * block[D] - 1 if self.of_arms else v)
            return {
                PSEUDO_OUTCOME: u / v,
                WEIGHT: weight(block) * v**2 / mean_weight,
                AVERAGING: scores.sampling(block),
            }

        data = only(data.assign(columns), self.modifiers)
        return replace(data, weighted=True, titles={**data.titles, PSEUDO_OUTCOME: "effect"})

    def observed(self, split: Split) -> Dataset:
        return split.data.where(responded) if self._with_drop_out else split.data

    @property
    def _with_drop_out(self) -> Residualised | None:
        return self.of_arms if self.of_arms and self.of_arms.least_response is not None else None

    def _precision(self, block: Block) -> Vector:
        weight = self.plain.sampling(block)
        return np.asarray(weight * np.exp(-block[_LOG_NOISE][:, 0])) if _LOG_NOISE in block else weight

    def ranked(self, repeat: Repeat[RLoss]) -> Repeat[RLoss]:
        """Add `PRIORITY`: each fold's effects as predicted from the folds before it, and NaN for the first.

        Under plain cross-fitting any two folds predict each other, so that chance patterns count twice and
        tests of heterogeneity reject too often. In sequence, the folds' errors are uncorrelated.
        """
        split = repeat.split
        sizes = cross_table(self.observed(split), FOLD, None, (split.n_folds, 1))[:, 0]
        folds = [fold for fold in split.held_out if sizes[split.earlier(fold)].sum() >= _LEAST_TRAINING]
        if not folds:
            raise InputError(f"{split.data.n} rows are too few both to learn a ranking and to test it.")
        last = CrossFitter(self.effect, share_tuning=False)
        training = [split.earlier(fold) for fold in folds]
        predictors = last.fit(self.last_stage(split), [PSEUDO_OUTCOME], FOLD, training, split.seed)
        models = {fold: [predictor] for fold, predictor in zip(folds, predictors, strict=True)}
        data = last.predict(split, models, PRIORITY, 1).data.assign(
            lambda block: {PRIORITY: np.where(np.isin(block[FOLD], folds), block[PRIORITY][:, 0], np.nan)}
        )
        return repeat.on(replace(split, data=data))


def mean_square(scores: RLoss, data: Dataset) -> float:
    """Of the treatment's residual."""
    return float(data.rows.sum(lambda block: block[WEIGHT] @ scores.residuals(block)[1] ** 2) / data.n)


def _tuning_df(model: Predictor) -> float:
    """The degrees of freedom that went into tuning a fold's model, as the AIC counts them."""
    if not isinstance(model, KernelPredictor):
        return 0.0
    fit = model.models[0].fit
    return float(np.sum(upper_edf(fit) - fit.edf))


def _mean_index(split: Split) -> Index | None:
    """The mean of the folds' logits of the propensity, if the arms' models have them and they predict."""
    if (indices := split.kept.get(INDEX)) is None or not indices.skill[0] > 0:
        return None
    distinct = {id(model): model for index in indices.by_fold.values() for model in index.models[0]}
    return Index([list(distinct.values())], is_shared=False)


def variation(repeat: Repeat[RLoss]) -> tuple[float, float]:
    """The SD of the cross-fitted effects, and how far they lower the R-loss, in units of one row's loss.

    Both are against each fold's own mean, since even constant fits differ between folds.
    """
    split, scores, n_folds = repeat.split, repeat.scores, repeat.split.n_folds
    origin = repeat.solution.values[0]

    def sums(block: Block) -> Matrix:
        u, v = scores.residuals(block)
        u, tau = u - v * origin, block[EFFECT][:, 0] - origin
        terms = [1, tau, tau**2, v**2, v**2 * tau, (v * tau) ** 2, u * v, u * v * tau, (u - v * tau) ** 2]
        terms.append(scores.seen(block))
        return np.array([np.bincount(block[FOLD], block[WEIGHT] * term, n_folds) for term in terms])

    n, t, tt, vv, vvt, vvtt, uv, uvt, loss, n_seen = split.data.rows.sum(sums)[:, split.held_out]
    centre = vvt / np.where(vv > 0, vv, 1)
    gain = 2 * (uvt - centre * uv) - (vvtt - centre * vvt)
    spread = np.sqrt(max((tt - t**2 / n).sum(), 0) / n.sum())
    return float(spread), float(gain.sum() * n_seen.sum() / max(loss.sum(), np.finfo(float).tiny))


def describe_variation(study: Study, repeats: Sequence[Repeat[RLoss]]) -> Finding:
    spread, gain = np.median([variation(each) for each in repeats], axis=0)
    std_error = np.sqrt(study.pool([each.solution for each in repeats]).covariance[0, 0])
    found = f"Within a fold, the fitted effects have an SD of {format_number(spread)}"
    if spread >= std_error and gain >= thresholds.CLEAR_GAIN:
        return note("Result", "varying_effect", f"{found}; calibration_test() checks them.", sd=spread)
    if spread < std_error:
        found += ", which is less than the standard error of their average"
    else:
        found += ", but predict held-out rows hardly better than an effect shrunk to a constant"
    message = (
        f"{found}. That does not prove that the effect is constant; group_effects() tests chosen groups."
    )
    return note("Result", "constant_effect", message, sd=spread)
