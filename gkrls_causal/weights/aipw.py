"""The doubly robust score of augmented inverse probability weighting (AIPW), for any `ArmWeights`.

The mean outcome under arm a has the score

    share * (mu_a - theta) + 1{d = a} * weight * (y - mu_a),

where the weights give each row's `share` in the target and the `weight` on its residual. If outcomes are
missing at random, a residual that was seen is also divided by its chance of being seen. Paired weights
have a weight for each arm's mean on the residuals of every arm.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.checks.missing_outcomes import responded
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import HasRepresenter, Prediction, Representer
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.weights.arms import ArmWeights, Riesz, own
from gkrls_causal.weights.levels import LOADINGS, Projection, unadjusted, within_levels
from gkrls_causal.weights.trimming import usual_bound

RESPONSE = Role("chance of response")
"""A column for each arm."""
THIN = "thin follow-up"


@dataclass(frozen=True)
class AIPWScores(HasRepresenter):
    outcome: Role
    weighting: ArmWeights
    normalize: bool = False
    scale: Vector | None = None
    """What normalises each arm's weights, once it is known."""
    means: Role = MEANS
    """Where the outcome's mean in each arm is, so that one set of rows can hold several outcomes'."""
    response_rates: Vector | None = None
    """If outcomes are missing, the share that is seen in each arm of the whole study."""
    unfollowed: Callable[[Block], Array] | None = None
    """For censored times, further sources of error in each arm's mean, as in `LinearScore.imbalance`."""
    unanswered: Vector | None = None
    """For each arm's mean, the SD of the bias in rows of whose kind few responded."""

    @property
    def weights(self) -> ArmWeights:
        return self.weighting

    @property
    def arms(self) -> Arms:
        return self.weights.target.arms

    @property
    def least_response(self) -> Vector | None:
        """The bound on each arm's chance of response."""
        return None if self.response_rates is None else usual_bound(self.response_rates)

    def raw_propensity(self, block: Block, term: int) -> Vector:
        if (raw := self.weights.raw_propensities(block)) is None:
            raise InputError(
                'balancing="kbal" fits no propensity. See balance() for how well the arms match.'
            )
        return raw[:, term + 1]

    def response(self, block: Block) -> Matrix:
        if self.least_response is None:
            return np.ones((1, len(self.arms)))
        return np.clip(block[RESPONSE], self.least_response, 1)

    @property
    def small_response(self) -> Vector:
        """For each arm, the chance of response under which a row's outcome is largely extrapolated."""
        assert self.response_rates is not None
        return np.minimum(thresholds.SMALL_RESPONSE, thresholds.SMALL_RESPONSE_OF_RATE * self.response_rates)

    def seldom_responds(self, block: Block) -> Mask:
        return np.asarray((block[RESPONSE] < self.small_response).any(axis=1))

    def seen(self, block: Block) -> Mask | bool:
        return self.least_response is None or responded(block)

    def riesz(self, block: Block) -> Riesz:
        """With two arms the weight is exactly that of the row's residual in the effect."""
        d, (share, weight) = block[self.arms.role], self._uncorrected(block)
        if (loadings := block.get(LOADINGS, self.weights.loadings(block))) is not None:
            weight = own(loadings, d) - (loadings.sum(axis=1) - own(loadings, d)) / (len(self.arms) - 1)
        return share, weight

    def _uncorrected(self, block: Block) -> Riesz:
        d, (share, weight) = block[self.arms.role], self.weights.riesz(block)
        if self.least_response is not None:
            weight = weight * responded(block) / own(self.response(block), d)
        return share, weight if self.scale is None else weight * self.scale[d]

    def arm_score(self, block: Block) -> LinearScore:
        """The score of the mean outcome under each arm."""
        d, (share, weight), size = block[self.arms.role], self._uncorrected(block), len(self.arms)
        if (loading := self.weights.loadings(block)) is None:
            loading = weight[:, None] * (d[:, None] == np.arange(size))
        if (imbalance := self.weights.imbalance(block)) is not None:
            imbalance = imbalance[:, None] * np.eye(size)
        residual = block[self.outcome] - own(block[self.means], d)
        offset = share[:, None] * block[self.means] + loading * residual[:, None]
        score = LinearScore(-share, offset, loading=loading, imbalance=imbalance)
        if self.unanswered is not None:
            silent = np.multiply.outer(share * self.seldom_responds(block), np.diag(self.unanswered))
            score = score.allowing_for(silent, "poor response")
        if self.unfollowed is not None:
            score = score.allowing_for(share[:, None, None] * self.unfollowed(block), THIN)
        return within_levels(score, block, self.outcome)

    def score(self, block: Block) -> LinearScore:
        score = self.arm_score(block)
        offset, loading = (x[:, 1:] - x[:, :1] for x in (score.offset, score.columns(score.loading)))
        imbalance = None if score.imbalance is None else score.imbalance[:, 1:] - score.imbalance[:, :1]
        return LinearScore(score.slope, offset, loading=loading, imbalance=imbalance, unseen=score.unseen)

    def representer(self, block: Block, term: int) -> Representer:
        d, (share, weight) = block[self.arms.role], self._uncorrected(block)
        weight = weight * ((d == term + 1) * 1.0 - (d == 0))
        square = weight**2
        if (each := self.weights.in_each_arm(block)) is not None:
            # The debiased second moment, 2 m(alpha) - alpha^2, where m takes the contrast of alpha.
            each = each * (1 if self.scale is None else self.scale) / self.response(block)
            square = 2 * share * each[:, [0, term + 1]].sum(axis=1) - square
        return Representer(
            (block[self.outcome] - own(block[self.means], d)) * self.seen(block), weight, square
        )

    def predictions(self, block: Block) -> dict[str, Prediction]:
        d, y, arms = block[self.arms.role], block[self.outcome], self.arms
        found = {
            f"outcome_{arms.name(a)}": Prediction(mean, y, (d == a) & self.seen(block))
            for a, mean in enumerate(block[self.means].T)
        }
        if (e := self.weights.propensities(block)) is not None:
            found |= {name: Prediction(e[:, a], (d == a) * 1.0) for a, name in self._propensity_names.items()}
        if self.least_response is not None:
            for a, chance in enumerate(self.response(block).T):
                found[f"response_{arms.name(a)}"] = Prediction(chance, responded(block) * 1.0, d == a)
        return found

    def nuisance(self, block: Block) -> dict[str, Vector]:
        found = super().nuisance(block)
        if (raw := self.weights.raw_propensities(block)) is not None:
            found |= {f"raw_{name}": raw[:, a] for a, name in self._propensity_names.items()}
        return found if self.weights.has_model else found | {"weight": self.riesz(block)[1]}

    @property
    def _propensity_names(self) -> dict[int, str]:
        if len(self.arms) == 2:
            return {1: "propensity"}
        return {arm: f"propensity_{self.arms.name(arm)}" for arm in range(len(self.arms))}

    def within_levels(self, study: Study, split: Split, *others: Self) -> Split:
        """The rows with what makes these scores, and `others` of the same weights, compare within levels."""
        every = [self, *others]
        split = unadjusted(split, [x.outcome for x in every])
        block = split.data.rows.collect()
        arm, chances = block[self.arms.role], self.weights.propensities(block)
        predictions = [block[x.means].mean(axis=1) for x in every] + ([] if chances is None else [chances])
        indicators = 1.0 * (arm[:, None] == np.arange(len(self.arms)))
        seen = 1.0 * (self.weights.used(block) & self.seen(block))
        found = Projection.of(
            study, split, self.arm_score(block), indicators, seen, np.column_stack(predictions)
        )
        split = found.applied(split, {x.outcome: block[x.outcome] - own(block[x.means], arm) for x in every})
        return self.weights.moved(split, self.riesz)

    def checked(self, rows: Rows) -> Self:
        """With checked weights, which in each arm add up to the target's if they are to be normalised."""
        scores = replace(self, weighting=self.weights.checked(rows, self.riesz))
        return replace(scores, scale=np.divide(*rows.sum(self._totals))) if self.normalize else scores

    def _totals(self, block: Block) -> tuple[float, Vector]:
        w, (share, weight) = block[WEIGHT], self.riesz(block)
        return float(w @ share), np.bincount(block[self.arms.role], w * weight, len(self.arms))
