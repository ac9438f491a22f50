"""The R-learner for a continuous treatment: y = tau(X) d + g(X) + noise, with a slope that varies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.analyses.result import DMLResult
from gkrls_causal.analyses.subsets import in_subset
from gkrls_causal.annotations import Column
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.table import BalanceTable, correlation_table
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks.determined import refuse_if_determined, warn_if_determined
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter, Nuisance
from gkrls_causal.crossfit.scores import HasRepresenter, Prediction, Repeat, Representer, Weights
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.partialling import PartiallingOut
from gkrls_causal.designs.plr import PartiallyLinear
from gkrls_causal.designs.rlearner.result import ConditionalEffects
from gkrls_causal.designs.rlearner.stages import EFFECT, LastStage, describe_variation, mean_square
from gkrls_causal.designs.rlearner.thin_dose import DEVIATION, SPREAD, UNCORRECTED, Uncorrected
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.arms import IMBALANCE, RIESZ
from gkrls_causal.weights.paired import PairedResiduals


@dataclass(frozen=True)
class Slopes(HasRepresenter):
    """The doubly robust score of the average slope: tau + v (u - tau v) / var(d | X) - theta.

    Without that variance, rows would count by how far their dose varies, as they do in `dml_plr`.
    """

    linear: PartiallingOut
    scale: float = 1.0
    """What makes the mean product of the weights and v equal to 1."""

    @property
    def weights(self) -> Weights:
        return self.linear.weights

    def residuals(self, block: Block) -> tuple[Vector, Vector]:
        u, v = self.linear.residuals(block)
        return u, v[:, 0]

    def marginal(self, block: Block) -> Vector:
        return self.linear.fitted(block)[0]

    def sampling(self, block: Block) -> Vector:
        return block[WEIGHT]

    def seen(self, block: Block) -> bool:
        return True

    def weight(self, block: Block) -> Vector:
        found = block[RIESZ] if self.weights.is_balanced else _standardised(self.linear, block)[1]
        return np.asarray(found[:, 0] * self.scale)

    def scaled(self, split: Split) -> "Slopes":
        total = split.data.rows.sum(
            lambda block: block[WEIGHT] @ (self.weight(block) * self.residuals(block)[1])
        )
        return replace(self, scale=self.scale * split.data.n / total)

    def score(self, block: Block) -> LinearScore:
        (u, v), effect, weight = self.residuals(block), block[EFFECT][:, 0], self.weight(block)
        biases = [block[IMBALANCE] * weight[:, None]] if IMBALANCE in block else []
        biases += [block[UNCORRECTED][:, None]] if UNCORRECTED in block else []
        imbalance = np.hstack(biases)[:, None] if biases else None
        return LinearScore(-1.0, effect + weight * (u - effect * v), loading=weight, imbalance=imbalance)

    def representer(self, block: Block, term: int) -> Representer:
        (u, v), weight = self.residuals(block), self.weight(block)
        return Representer(u - block[EFFECT][:, 0] * v, weight, weight**2)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        return self.linear.predictions(block)

    def raw_propensity(self, block: Block, term: int) -> Vector:
        return self.linear.raw_propensity(block, term)


def _standardised(linear: PartiallingOut, block: Block) -> tuple[Vector, Matrix]:
    """The outcome's residual, and the dose's over its variance relative to the other rows'."""
    u, v = linear.residuals(block)
    return u, v / block[SPREAD] ** 2


@dataclass(frozen=True)
class _Spread:
    """The dose's mean absolute residual, over its overall mean. Squares would be harder to predict."""

    linear: PartiallingOut
    learner: Learner

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"treatment's spread": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        split = split.assign(lambda block: {DEVIATION: np.abs(self.linear.residuals(block)[1][:, 0])})
        split = CrossFitter(self.learner, study.share_tuning).out_of_fold(split, [DEVIATION], SPREAD)
        mean = split.data.rows.sum(lambda block: block[WEIGHT] @ block[DEVIATION]) / split.data.n
        least = thresholds.LEAST_SPREAD
        return split.assign(lambda block: {SPREAD: np.maximum(block[SPREAD] / (mean or 1.0), least)})


@dataclass(frozen=True)
class DoseLearner(CausalDesign[Slopes]):
    linear: PartiallyLinear
    spread: _Spread
    last: LastStage

    @classmethod
    def plan(
        cls, study: Study, for_y: Learner, for_d: Learner | None, pairs: bool, last: partial[LastStage]
    ) -> "DoseLearner":
        """`last` lacks only its scores."""
        linear = PartiallyLinear.plan(for_y, for_d, None, pairs, study)
        plain = linear.plain
        if isinstance(plain.weights, PairedResiduals):
            plain = replace(plain, weighting=replace(plain.weights, residuals=partial(_standardised, plain)))
        spread = _Spread(plain, for_d.for_target(False) if for_d else for_y.for_mean(False))
        return cls(linear, spread, last(plain=Slopes(plain)))

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [
            *self.linear.fitted,
            _Checked(self.linear),
            self.spread,
            self.spread.linear.weights,
            self.last,
            Uncorrected(self.last),
        ]

    def scores(self, study: Study, split: Split) -> Slopes:
        return Slopes(self.spread.linear).scaled(split)

    def report(self, study: Study, repeats: Sequence[Repeat[Slopes]]) -> Report:
        name = study.data.titles[D]
        return Report(
            title=f"R-learner: slopes of {study.outcome_name} in {name}, and their average",
            terms=[name],
            estimand=f"The average effect of one more unit of {name}, whose effect in each row is a line.",
            findings=[describe_variation(study, repeats)],
        )


@dataclass(frozen=True)
class _Checked:
    """Refuses, or warns of, a dose that the covariates determine, before anything is divided by it."""

    linear: PartiallyLinear

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {}

    def cross_fit(self, study: Study, split: Split) -> Split:
        left = mean_square(Slopes(self.linear.plain), split.data) / self.linear.variances[0]
        refuse_if_determined(study.data.titles[D], left)
        warn_if_determined(study.data, D, left)
        return split


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RLearnerDoseResult(ConditionalEffects[Slopes]):
    """The result of `rlearner` for a continuous treatment. Each effect is that of one more unit of it.

    Its own estimate is the plain average of the rows' slopes, and so are those of groups.

    Examples
    --------
    $study
    >>> from gkrls_causal import rlearner
    >>> dose = X[:, 0] + rng.normal(size=400)
    >>> result = rlearner(y - 2 * d + dose * (2 + 2 * X[:, 1]), dose, X)
    >>> print(result.cate([[0, -0.5], [0, 0.5]]).round())
    [1. 3.]
    """

    def effect(self, *, subset: Column) -> DMLResult[Slopes]:
        """The average slope in a subset of the rows, from the predictions that were learned on all of them.

        Parameters
        ----------
        subset : array-like of bool, or str
            True for each row of the input to average over, or the name of a covariate of zeros and ones. It
            must be fixed before treatment, and be a function of the covariates.
        """
        return self.ate()._refitted(partial(in_subset, self._fit, subset))

    def ate(self) -> DMLResult[Slopes]:
        """The average slope alone, from doubly robust scores and not from the fitted effects."""
        title = f"R-learner average slope: {self._study.outcome_name}"
        return replace(DMLResult[Slopes]._of(self._fit), title=title, findings=self.findings)

    def balance(self) -> BalanceTable:
        """Each covariate's correlation with the treatment, and with the weights of the average slope."""
        first = self._repeats[0]
        with threads(self._study.n_jobs):
            return correlation_table(first.split.data, lambda block: block[D], first.scores.weight)
