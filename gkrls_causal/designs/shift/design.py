"""The mean change in the outcome if every dose rose by s, and the average derivative.

With mu(d, x) the outcome's mean and f(d | x) the dose's density, their efficient scores are

    mu(d + s, x) - mu(d, x) + alpha * (y - mu(d, x)),   alpha = f(d - s | x) / f(d | x) - 1

(Diaz and van der Laan 2012, less the score y of the mean as it is), and

    d mu(d, x) / dd + alpha * (y - mu(d, x)),   alpha = -d log f(d | x) / dd

(Newey and Stoker 1993). Either alpha is the Riesz representer of the first term, so the pairing finds it
without f. The derivative is a central difference over about 5% of the doses, and less in their tails.
It reaches on to the next dose that was seen, and stops at the least and the greatest.

Where d + s lies a distance t from any dose that was seen, no residual tells of the model's error. It is taken
to be t times a slope whose SD is the size of the fitted slopes, and that bias is added to the variance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.crossfit.checks.determined import refuse_if_determined, warn_if_determined
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import SAMPLE_ROWS
from gkrls_causal.crossfit.nuisances import CrossFitter, Mean, Nuisance
from gkrls_causal.crossfit.scores import HasRepresenter, Prediction, Repeat, Representer, Weights
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.shift.curvature import Curvature, shared_error
from gkrls_causal.designs.shift.doses import Support
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.treatment import D, count_values
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.functional import (
    REPRESENTER,
    PairedFunctional,
    centre_of,
    heaps,
    within_levels,
)
from gkrls_causal.weights.moves import MOVED, Move, MovedOutcome, setting

CENTRE = centre_of(D)
_DEVIATION, _SPREAD, _PRECISION = (
    Role("absolute deviation"),
    Role("spread of dose"),
    Role("precision of dose"),
)


@dataclass(frozen=True)
class ShiftScores(HasRepresenter):
    pairing: PairedFunctional
    bias: Matrix
    """A row for each independent source of it, and a column for each term."""

    @property
    def weights(self) -> Weights:
        return self.pairing

    def changes(self, block: Block) -> Matrix:
        return np.asarray(self.pairing.members(block)[:, None] * (block[MOVED] @ self.pairing.contrasts))

    def score(self, block: Block) -> LinearScore:
        alpha, imbalance = (
            block[REPRESENTER],
            np.broadcast_to(self.bias.T, (length(block), *self.bias.T.shape)),
        )
        offset = self.changes(block) + alpha * self.pairing.outcome.residuals(block)[:, None]
        return LinearScore(
            -1.0, offset, loading=alpha, imbalance=imbalance, unseen="what the models miss or extrapolate"
        )

    def raw_propensity(self, block: Block, term: int) -> Vector:
        raise InputError("A dose has no propensity. See fit_scores().")

    def representer(self, block: Block, term: int) -> Representer:
        alpha = block[REPRESENTER][:, term]
        return Representer(self.pairing.outcome.residuals(block), alpha, alpha**2)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        outcome, treatment = block[MOVED][:, 0], block[CENTRE][:, 0]
        return {"outcome": Prediction(outcome, block[Y]), "treatment": Prediction(treatment, block[D])}

    def nuisance(self, block: Block) -> dict[str, Vector]:
        found, changes = super().nuisance(block), self.changes(block).T
        for j, (change, weight) in enumerate(zip(changes, block[REPRESENTER].T, strict=True)):
            suffix = f"_{j}" if len(changes) > 1 else ""
            found |= {f"change{suffix}": change, f"weight{suffix}": weight}
        return found


@dataclass(frozen=True)
class _Precision:
    """`_PRECISION`: how much less than usual the dose varies at a row's covariates.

    A model learns its slope where the dose varies most. Weights that balance the dose times this column undo
    that, so that every row counts alike.
    """

    learner: Learner

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"treatment": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        split = split.assign(lambda block: {_DEVIATION: np.abs(block[D] - block[CENTRE][:, 0])})
        usual = split.data.rows.sum(lambda block: block[WEIGHT] @ block[_DEVIATION]) / split.data.n
        refuse_if_determined(study.data.titles[D], usual**2 / profile(split.data, D).variance)
        split = CrossFitter(self.learner, study.share_tuning).out_of_fold(split, [_DEVIATION], _SPREAD)
        return split.assign(
            lambda x: {_PRECISION: (x[_SPREAD] / usual).clip(thresholds.LEAST_SPREAD) ** -2 - 1}
        )


def _everybody(block: Block) -> Vector:
    return np.ones(length(block))


@dataclass(frozen=True)
class Shift(CausalDesign[ShiftScores]):
    pairing: PairedFunctional
    support: Support
    shifts: Sequence[float]
    """None at all stand for the derivative."""
    findings: Sequence[Finding | None]

    @classmethod
    def plan(cls, study: Study, shifts: Sequence[float], for_y: Learner, for_d: Learner) -> Self:
        data = study.data
        if len(count_values(data, D)) == 2:
            raise InputError(f"{data.titles[D]} has only two values, so it is no dose. Use dml_ate.")
        doses = data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0))[D]
        support = Support.of(data, doses)
        moves: list[Move] = [dict, partial(setting, {D: float(np.median(doses))})]
        if shifts:
            findings = [_unseen(study, support, x) for x in shifts]
            moves += [partial(support.shifted, x) for x in shifts]
            contrasts = np.vstack([-np.ones(len(shifts)), np.zeros(len(shifts)), np.eye(len(shifts))])
        else:
            findings, contrasts = [_ties(study, support, doses)], np.array([[0.0], [0.0], [-1.0], [1.0]])
            moves += [support.lowered, support.raised]
        outcome, centre = MovedOutcome("outcome", Y, for_y, [D], moves), Mean("treatment", D, for_d, CENTRE)
        members = _everybody if shifts else support.per_unit
        pairing = PairedFunctional(outcome, contrasts, members, [centre], [_PRECISION])
        return cls(pairing, support, shifts, findings)

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        [centre] = self.pairing.centres
        return [centre, _Precision(centre.learner), self.pairing, Curvature()]

    def within_levels(self, study: Study, split: Split) -> Split:
        return within_levels(study, split, self.pairing.outcome)

    def scores(self, study: Study, split: Split) -> ShiftScores:
        scores = ShiftScores(self.pairing, np.vstack([split.kept[REPRESENTER], shared_error(study, split)]))
        if not self.shifts:
            return scores
        shifts, support = np.array(self.shifts), self.support

        def sums(block: Block) -> Matrix:
            landed, squares = block[D][:, None] + shifts, (scores.changes(block) / shifts) ** 2
            distance = support.distance(landed)
            # The rows that come nearest to leaving say most about the slope beyond.
            is_last = (distance == 0) & (support.distance(landed + shifts) > 0)
            columns = (distance, distance == 0, squares * (distance == 0), is_last, squares * is_last)
            return np.array([block[WEIGHT] @ x for x in columns])

        distance, inside, squares, last, last_squares = split.data.rows.sum(sums)
        slope = np.sqrt(np.maximum(squares / inside, last_squares / np.maximum(last, 1)))
        beyond = slope * distance / split.data.n
        # The two ends of the doses err apart.
        return replace(scores, bias=np.vstack([scores.bias, beyond * (shifts > 0), beyond * (shifts < 0)]))

    def report(self, study: Study, repeats: Sequence[Repeat[ShiftScores]]) -> Report:
        dose, outcome = study.data.titles[D], study.outcome_name
        squares = repeats[0].split.data.rows.sum(lambda x: x[WEIGHT] @ x[_DEVIATION] ** 2)
        warn_if_determined(study.data, D, squares / study.data.n / profile(study.data, D).variance)
        what = "risk" if study.outcome.is_binary else "outcome"
        if not self.shifts:
            estimand = f"The slope of the {what} in {dose} at each row's own dose, averaged over the rows."
            return Report(f"DML average derivative of {outcome}", [dose], estimand, self.findings)
        terms = [f"{dose} {'+' if x > 0 else '-'} {abs(x):g}" for x in self.shifts]
        estimand = f"The mean change in the {what} if every row's {dose} moved by this much."
        return Report(f"DML effect of a shift: {outcome}", terms, estimand, self.findings)


def _unseen(study: Study, support: Support, shift: float) -> Finding | None:
    rows, dose = study.data.rows, study.data.titles[D]
    share = support.share_unseen(rows, shift)
    found = f"A shift of {shift:g} takes {share:.0%} of the rows to a value of {dose} that nobody had"
    if share > thresholds.UNSEEN_DOSES:
        step = (
            f" Its values are about {np.median(np.diff(support.lows)):g} apart."
            if support.is_discrete(rows)
            else ""
        )
        raise InputError(
            f"{found}, so most of its effect would be a guess. {dose} runs from {support.lows[0]:.4g} to "
            f"{support.highs[-1]:.4g}.{step} Choose a shift that keeps most rows among the doses seen."
        )
    if share < thresholds.EXTRAPOLATED_SHARE:
        return None
    message = f"{found}. Their change is extrapolated, and the interval allows for that."
    return caveat("Estimand", "extrapolated", message, share=share, shift=shift)


def _ties(study: Study, support: Support, doses: Vector) -> Finding | None:
    dose = study.data.titles[D]
    if support.is_discrete(study.data.rows):
        message = (
            f"{dose} is discrete, so each slope runs from the next lower to the next higher of its values."
        )
        return caveat("Estimand", "discrete_dose", message)
    for heap in heaps(doses):
        raise InputError(
            f"{np.mean(doses == heap):.0%} of the rows have {dose} = {heap:g}. The outcome may jump at such "
            "a heap, so there is no average derivative. Pass shift= for the effect of a given rise, or leave "
            "those rows out."
        )
    return None
