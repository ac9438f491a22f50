"""Natural direct and indirect effects.

With Y(a, M(b)) the outcome under the treatment a and the mediators that b would give,

    total = E[Y(1, M(1)) - Y(0, M(0))],   indirect = E[Y(1, M(1)) - Y(1, M(0))],   direct = total - indirect.

The total has the score of `dml_ate`. Write mu(d, m, x) for the outcome's mean, e = P(d = 1 | x),
p = P(d = 1 | m, x), and nu_b(x) = E[mu(1, m, x) | d = b, x]. The efficient score of E[Y(1, M(0))] is

    nu_0 + (1 - d) / (1 - e) * (mu(1, m, x) - nu_0) + d (1 - p) / (p (1 - e)) * (y - mu(1, m, x))

(Tchetgen Tchetgen and Shpitser 2012, in the form without densities of Farbmacher et al. 2022), and that of
E[Y(1, M(1))] is nu_1 + d / e * (y - nu_1). Their difference is the indirect effect's:

    nu_1 - nu_0 + w * (mu(1, m, x) - nu_d) + alpha * (y - mu(d, m, x)),
    w = d / e - (1 - d) / (1 - e),   alpha = d / e * (1 - e (1 - p) / (p (1 - e))).

Its first two terms are the AIPW score of d's effect on mu(1, m, x). A function of x alone cancels there, so
mu(1, median m, x) is subtracted first, which leaves less for nu to learn. Under pairing, w is the total's
paired weight, and alpha the Riesz representer of f -> mean of w * (f(1, m, x) - f(1, median m, x)).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from sklearn.linear_model import LinearRegression

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import SAMPLE_ROWS
from gkrls_causal.crossfit.nuisances import CrossFitter, Mean, Nuisance, with_covariates
from gkrls_causal.crossfit.scores import HasRepresenter, Prediction, Repeat, Representer, Weights
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.design import AverageEffect, average_effect
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import ArmWeights, own
from gkrls_causal.weights.functional import REPRESENTER, PairedFunctional, centre_of, within_levels
from gkrls_causal.weights.inverse import InversePropensity
from gkrls_causal.weights.moves import MOVED, Move, MovedModel, MovedOutcome, including, setting
from gkrls_causal.weights.propensity import PROPENSITY

TERMS = ("total", "direct", "indirect")
_CARRIED, _NESTED = Role("what the mediators carry"), Role("its mean in each arm")
_GIVEN_MEDIATORS = Role("propensity given the mediators")
# The moves are: none; treated, with median mediators; and treated, with the row's own.
_CONTRAST = np.array([[0.0], [-1.0], [1.0]])
# A sample of a large study may lack a rare arm.
_TINY = 1e-12


def _carried(block: Block) -> Block:
    return {_CARRIED: block[MOVED] @ _CONTRAST[:, 0]}


def _signed_weight(total: AIPWScores, block: Block) -> Vector:
    """w."""
    return total.riesz(block)[1] * (2.0 * block[D] - 1)


@dataclass(frozen=True)
class MediationScores(HasRepresenter):
    total: AIPWScores
    outcome: MovedOutcome
    bias: float
    """The SD of the bias that alpha leaves."""
    relative_noise: float
    """The SD of the residuals that w multiplies in the indirect effect, over that of the outcome's."""

    @property
    def weights(self) -> Weights:
        return self.total.weights

    @property
    def nested(self) -> AIPWScores:
        return replace(self.total, outcome=_CARRIED, means=_NESTED)

    def score(self, block: Block) -> LinearScore:
        total, alpha = self.total.score(block), block[REPRESENTER]
        indirect = self.nested.score(block).offset + alpha * self.outcome.residuals(block)[:, None]
        offset = np.hstack([total.offset, total.offset - indirect, indirect])
        w = total.columns(total.loading)
        loading = np.hstack([w, w - alpha, alpha + self.relative_noise * w])
        imbalance = np.broadcast_to(np.array([[0], [-self.bias], [self.bias]]), (length(block), 3, 1))
        if total.imbalance is not None:
            # What w leaves unbalanced biases the total, and may move as much between the paths.
            moves = (total.imbalance * np.array(x)[:, None] for x in ([1, 1, 0], [0, -1, 1]))
            imbalance = np.concatenate([imbalance, *moves], axis=2)
        return LinearScore(total.slope, offset, loading=loading, imbalance=imbalance)

    def raw_propensity(self, block: Block, term: int) -> Vector:
        return self.total.raw_propensity(block, 0)

    def representer(self, block: Block, term: int) -> Representer:
        """A confounder of the mediators and the outcome biases mu(1, m, x), and so both paths equally."""
        alpha = block[REPRESENTER][:, 0]
        return Representer(block[D] * self.outcome.residuals(block), alpha, alpha**2)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        found = self.total.predictions(block)
        found["outcome_given_mediators"] = Prediction(block[MOVED][:, 0], block[Y])
        if _GIVEN_MEDIATORS in block:
            found["propensity_given_mediators"] = Prediction(block[_GIVEN_MEDIATORS][:, 0], block[D] * 1.0)
        return found

    def nuisance(self, block: Block) -> dict[str, Vector]:
        reference, (control, treated) = block[MOVED][:, 1], block[_NESTED].T
        return (
            self.total.nuisance(block)
            | super().nuisance(block)
            | {
                "treated_given_mediators": block[MOVED][:, 2],
                "nested_control": reference + control,
                "nested_treated": reference + treated,
                "indirect_weight": block[REPRESENTER][:, 0],
            }
        )


@dataclass(frozen=True)
class _Odds:
    """`REPRESENTER`, from the two propensities."""

    learner: Learner
    mediators: Sequence[Role]
    weights: ArmWeights

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"propensity given the mediators": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        data, names = with_covariates(split.data, self.mediators)
        target = Role(f"{D.name} given the mediators")
        data = data.assign(lambda block: {target: block[D] * 1.0})
        fitter = CrossFitter(including(self.learner, names, data.schema.names), study.share_tuning)
        named = dict(zip(self.mediators, names, strict=True))
        fitted = fitter.by_fold(replace(split, data=data), [target])
        models = {fold: [MovedModel(model, named, [dict])] for fold, [model] in fitted.items()}
        return fitter.predict(split, models, _GIVEN_MEDIATORS, 1).assign(self._alpha)

    def _alpha(self, block: Block) -> Block:
        """p is bounded as e is."""
        assert isinstance(self.weights, InversePropensity)
        e, p = (
            self.weights.propensities(block | {PROPENSITY: block[x]}) for x in (PROPENSITY, _GIVEN_MEDIATORS)
        )
        return {REPRESENTER: (block[D] * (1 / e[:, 1] - p[:, 0] / (p[:, 1] * e[:, 0])))[:, None]}


@dataclass(frozen=True)
class _Nested:
    """`_CARRIED` and its means. Each row's target is its own held-out prediction."""

    learner: Learner

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {"nested mean": self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        data = split.data.assign(_carried)
        split = replace(split, data=replace(data, titles={**data.titles, _CARRIED: "the nested mean"}))
        return ArmMeans(_CARRIED, self.learner, _NESTED).cross_fit(study, split)


@dataclass(frozen=True)
class Mediation(CausalDesign[MediationScores]):
    total: AverageEffect[AIPWScores]
    outcome: MovedOutcome
    paths: Sequence[Nuisance]
    names: Sequence[str]
    """Of the mediators, as they were given."""

    @classmethod
    def plan(
        cls,
        study: Study,
        mediators: Sequence[Role],
        names: Sequence[str],
        learner: Learner,
        weights: ArmWeights,
        for_odds: Learner | None,
    ) -> Self:
        """`learner` is ready for the outcome. Without a learner `for_odds`, alpha is paired."""
        sample = study.data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0))
        medians = {role: float(np.median(sample[role])) for role in mediators}
        moves: list[Move] = [dict, partial(setting, {D: 1, **medians}), partial(setting, {D: 1})]
        pools = for_odds is None or learner.policy.pool_arms
        outcome = MovedOutcome("outcome given the mediators", Y, learner, mediators, moves, D, pools)
        total, for_means = (
            average_effect(study, learner, weights),
            learner.for_mean(False),
        )
        paths: list[Nuisance]
        if for_odds is None:
            centres = [Mean("mediators", role, for_means, centre_of(role)) for role in mediators]
            members = partial(_signed_weight, total.plain)
            paths = [*centres, PairedFunctional(outcome, _CONTRAST, members, centres)]
        else:
            paths = [outcome, _Odds(for_odds, mediators, weights)]
        return cls(total, outcome, [*paths, _Nested(for_means)], names)

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [*self.total.nuisances, *self.paths]

    def within_levels(self, study: Study, split: Split) -> Split:
        split, total = within_levels(study, split, self.outcome).assign(_carried), self.total.plain
        return total.within_levels(study, split, replace(total, outcome=_CARRIED, means=_NESTED))

    def scores(self, study: Study, split: Split) -> MediationScores:
        def squares(block: Block) -> Vector:
            nested = block[_CARRIED] - own(block[_NESTED], block[D])
            return np.array([block[WEIGHT] @ x**2 for x in (nested, self.outcome.residuals(block))])

        nested, outcome = split.data.rows.sum(squares)
        bias = (
            abs(split.kept[REPRESENTER].item()) if REPRESENTER in split.kept else self._unseen(study, split)
        )
        return MediationScores(
            self.total.scores(study, split), self.outcome, bias, np.sqrt(nested / (outcome or 1.0))
        )

    def _unseen(self, study: Study, split: Split) -> float:
        """The SD of the bias from controls whom no treated row stands for.

        Their prediction may be off by the noise, and by the mediators' trend if that stops or doubles.
        """
        sample = split.data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0))
        share, error = _unsupported(study, split)
        # A few heavy rows can hide a shortfall in the weights, but not what the bound on p takes from them.
        share = min(max(share - thresholds.UNSUPPORTED_BY_CHANCE * error, self._bounded_away(sample)), 1)
        if share <= 0:
            return 0.0
        m, weight = np.column_stack([sample[x] for x in self.outcome.causes]), sample[WEIGHT]
        m = (m - m.mean(axis=0)) / np.where(m.std(axis=0) > 0, m.std(axis=0), 1)
        trend = LinearRegression().fit(m, sample[_CARRIED], weight * (sample[D] + _TINY)).predict(m)
        squares = self.outcome.residuals(sample) ** 2 + (trend - np.average(trend, weights=weight)) ** 2
        return float(share * np.sqrt(np.average(squares, weights=weight)))

    def _bounded_away(self, block: Block) -> float:
        weights, p = self.total.plain.weights, block[_GIVEN_MEDIATORS]
        assert isinstance(weights, InversePropensity)
        lost = (1 - p[:, 0] / weights.propensities(block | {PROPENSITY: p})[:, 1]).clip(0)
        controls = block[WEIGHT] * (1 - block[D]) / weights.propensities(block)[:, 0]
        return float(lost @ controls / block[WEIGHT].sum())

    def report(self, study: Study, repeats: Sequence[Repeat[MediationScores]]) -> Report:
        of_total = [Repeat(x.split, x.scores.total, x.influence, x.solution) for x in repeats]
        total = self.total.report(study, of_total)
        through, scale = ", ".join(self.names), ", as risk differences" if study.outcome.is_binary else ""
        estimand = (
            f"Natural effects{scale}. The direct effect holds {through} where the control would leave "
            f"{'it' if len(self.names) == 1 else 'them'}, and the indirect effect is the rest."
        )
        self._warn_of_overlap(study, repeats[0])
        title = f"DML mediation of {study.data.titles[D]} through {through}: {study.outcome_name}"
        return replace(total, title=title, terms=TERMS, estimand=estimand)

    def _warn_of_overlap(self, study: Study, repeat: Repeat[MediationScores]) -> None:
        """Only weights from the two propensities show the share."""
        if REPRESENTER in repeat.split.kept:
            return
        share, error = _unsupported(study, repeat.split)
        if share > max(1 - thresholds.LEAST_MEAN_WEIGHT, thresholds.CLEARLY_UNSUPPORTED * error):
            warn(
                "poor_mediator_overlap",
                f"About {min(share, 1):.0%} of the controls have values of {listing(self.names)} that "
                "treated rows like them hardly ever have. The direct and indirect effects extrapolate there, "
                "and their intervals are widened for that.",
                OverlapWarning,
                share=share,
            )


def _unsupported(study: Study, split: Split) -> tuple[float, float]:
    """The share of the controls that the weighted treated rows do not stand for, and its standard error.

    Those weights should average 1, and so alpha 0.
    """
    [share], variance = solve(
        split.data.rows, lambda x: LinearScore(-1.0, x[REPRESENTER]), study.clusters.plain
    )
    return float(share), float(variance.item() ** 0.5)
