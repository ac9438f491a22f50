"""Doubly robust scores for a treatment with arms.

An estimand tilts the population by h(x): 1 for the ATE, an arm's propensity for the ATT and ATC, and
1 / sum(1 / e) for the overlap effect. The mean outcome under arm a then has the score

    target * (mu_a - theta) + 1{d = a} * h / e_a * (y - mu_a),

where `target` is h plus the correction for h being estimated: 1, the arm's indicator, or (h / e_d)^2.
If outcomes are missing at random, a residual that was seen is also divided by its chance of being seen.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.crossfit.balancing import RATIO
from gkrls_causal.crossfit.checks.gaps import responded
from gkrls_causal.crossfit.scores import AverageScores, Prediction, Representer
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.weights.trimming import Bounds, in_words, usual_bound

MEANS = Role("means")
PROPENSITY = Role("fitted propensity")
"""A column for each arm, or only the treated arm's if there are two."""
RESPONSE = Role("chance of response")
"""A column for each arm."""

_TINY = 1e-12


class OverlapCounts(NamedTuple):
    """Counts of rows, and weighted sums, over one repeat."""

    n_trimmed: int
    n_unmatched: int
    """Trimmed rows that belong to the target, and have almost no chance of some arm that it needs."""
    n_impossible: int
    n_used: Vector
    target: float
    ratios: Vector
    raised: float
    brier: Vector
    arm_weights: Vector
    n_rows: Vector


@dataclass(frozen=True)
class AIPWScores(AverageScores):
    outcome: Role
    arms: Arms
    bounds: Bounds
    estimand: str = "ate"
    population: int | None = None
    """The arm whose rows are the target, for the ATT and ATC."""
    drop: bool = False
    balanced: bool = False
    scale: Vector | None = None
    """What normalises each arm's weights."""
    tally: OverlapCounts | None = None
    means: Role = MEANS
    """Where the outcome's mean in each arm is, so that one set of rows can hold several outcomes'."""
    response_rates: Vector | None = None
    """If outcomes are missing, the share that is seen in each arm of the whole study."""

    @property
    def least_response(self) -> Vector | None:
        """The bound on each arm's chance of response."""
        return None if self.response_rates is None else usual_bound(self.response_rates)

    @property
    def is_balanced(self) -> bool:
        return self.balanced

    @property
    def has_propensity(self) -> bool:
        return not self.balanced

    def _raw(self, block: Block) -> Matrix:
        e = block[PROPENSITY]
        return np.hstack([1 - e, e]) if len(self.arms) == 2 else e

    def propensities(self, block: Block) -> Matrix:
        return np.clip(self._raw(block), np.maximum(self.bounds.trimmed, _TINY), self.bounds.upper)

    def raw_propensity(self, block: Block, term: int) -> Vector:
        if not self.has_propensity:
            raise InputError(
                'balancing="kbal" fits no propensity. See balance() for how well the arms match.'
            )
        return self._raw(block)[:, term + 1]

    def _trimmed(self, block: Block) -> Mask:
        return np.asarray((self._raw(block) < self.bounds.trimmed).any(axis=1))

    def response(self, block: Block) -> Matrix:
        if self.least_response is None:
            return np.ones((1, len(self.arms)))
        return np.clip(block[RESPONSE], self.least_response, 1)

    def seen(self, block: Block) -> Mask | bool:
        return self.least_response is None or responded(block)

    def used(self, block: Block) -> Mask:
        return ~self._trimmed(block) if self.drop else super().used(block)

    def tilt(self, block: Block) -> Vector:
        e = self.propensities(block)
        if self.estimand == "overlap":
            h = 1 / (1 / e).sum(axis=1)
        else:
            h = np.ones(len(e)) if self.population is None else e[:, self.population]
        return np.asarray(h * ~self._trimmed(block) if self.drop else h)

    def weights(self, block: Block) -> tuple[Vector, Vector]:
        """Each row's share in the target, and the weight h / e_d on its residual."""
        d = block[self.arms.role]
        target = np.ones(len(d)) if self.population is None else (d == self.population) * 1.0
        if self.balanced:
            ratio = block[RATIO]
        else:
            ratio = self.tilt(block) / _own(self.propensities(block), d)
            target = ratio**2 if self.estimand == "overlap" else target * (ratio > 0)
        if self.least_response is not None:
            ratio = ratio * responded(block) / _own(self.response(block), d)
        return target, ratio if self.scale is None else ratio * self.scale[d]

    def arm_score(self, block: Block) -> LinearScore:
        """The score of the mean outcome under each arm."""
        target, ratio = self.weights(block)
        offset = target[:, None] * block[self.means]
        loading = ratio[:, None] * (block[self.arms.role][:, None] == np.arange(len(self.arms)))
        residual = block[self.outcome] - _own(block[self.means], block[self.arms.role])
        return LinearScore(-target, offset + loading * residual[:, None], loading=loading)

    def score(self, block: Block) -> LinearScore:
        score = self.arm_score(block)
        offset, loading = (x[:, 1:] - x[:, :1] for x in (score.offset, score.columns(score.loading)))
        return LinearScore(score.slope, offset, loading=loading)

    def term_score(self, block: Block, term: int) -> LinearScore:
        score = self.score(block)
        return LinearScore(score.slope, score.offset[:, term], loading=score.columns(score.loading)[:, term])

    def representer(self, block: Block, term: int) -> Representer:
        d, compared = block[self.arms.role], [0, term + 1]
        target, ratio = self.weights(block)
        weight = ratio * ((d == term + 1) * 1.0 - (d == 0))
        square = weight**2
        if not self.balanced:
            # The debiased second moment, 2 m(alpha) - alpha^2, where m takes the contrast of alpha.
            inverse = (
                (1 if self.scale is None else self.scale) / self.propensities(block) / self.response(block)
            )
            square = 2 * target * self.tilt(block) * inverse[:, compared].sum(axis=1) - square
        residual = (block[self.outcome] - _own(block[self.means], d)) * self.seen(block)
        return Representer(residual, weight, square)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        d, found = block[self.arms.role], {}
        for a in range(len(self.arms)):
            rows = (d == a) & self.seen(block)
            found[f"outcome_{self.arms.name(a)}"] = Prediction(
                block[self.means][:, a], block[self.outcome], rows
            )
        if self.has_propensity:
            e = self.propensities(block)
            found |= {
                name: Prediction(e[:, a], (d == a) * 1.0) for a, name in self._propensity_names().items()
            }
        if self.least_response is not None:
            for a, chance in enumerate(self.response(block).T):
                found[f"response_{self.arms.name(a)}"] = Prediction(chance, responded(block) * 1.0, d == a)
        return found

    def nuisance(self, block: Block) -> dict[str, Vector]:
        found = super().nuisance(block)
        if self.has_propensity:
            found |= {f"raw_{name}": self._raw(block)[:, a] for a, name in self._propensity_names().items()}
        return found | {"weight": self.weights(block)[1]} if self.balanced else found

    def _propensity_names(self) -> dict[int, str]:
        if len(self.arms) == 2:
            return {1: "propensity"}
        return {arm: f"propensity_{self.arms.name(arm)}" for arm in range(len(self.arms))}

    def _tally(self, block: Block) -> OverlapCounts:
        d, w, raw, size = block[self.arms.role], block[WEIGHT], self._raw(block), len(self.arms)
        target, ratio = self.weights(block)
        needed = divisors(size, self.estimand, self.population)
        # Clipping the target's own propensity from below weights up rows that are unlike the target.
        raised = (
            self.population is not None and raw[:, self.population] < self.bounds.trimmed[self.population]
        )
        return OverlapCounts(
            n_trimmed=int(self._trimmed(block).sum()),
            n_unmatched=int((raw < np.maximum(self.bounds.poor, _TINY))[:, needed].any(axis=1).sum()),
            n_impossible=int((ratio > 1e-3 / _TINY).sum()),
            n_used=np.bincount(d[ratio > 0], minlength=size),
            target=float(w @ target),
            ratios=np.bincount(d, w * ratio, size),
            raised=float(w @ (ratio * raised * (d != self.population))),
            brier=w @ ((d[:, None] == np.arange(size)) - raw) ** 2,
            arm_weights=np.bincount(d, w, size),
            n_rows=np.bincount(d, minlength=size),
        )

    def tallied(self, rows: Rows, normalize: bool) -> Self:
        """These scores with their tally, and with each arm's weights adding up to the target's if asked."""
        if self.balanced:
            return self
        tally = rows.sum(self._tally)
        if tally.n_impossible:
            raise InputError(
                f"{counted(tally.n_impossible, 'row has', 'rows have')} a propensity of 0 for the arm "
                "received, so the weight is infinite. Leave trim out, or use a smoother "
                f"{'instrument' if self.arms.of_instrument else 'treatment'}_learner."
            )
        if tally.n_used.min() < 2:
            arm = int(tally.n_used.argmin())
            raise InputError(
                f"Dropping propensities {in_words(self.bounds.trimmed)} leaves "
                f"{counted(tally.n_used[arm], 'row')} with {self.arms.role.name} = "
                f"{self.arms.labels[arm]!r}. The arms hardly overlap: lower trim, or use "
                + ("dml_pliv." if self.arms.of_instrument else 'estimand="overlap".')
            )
        return replace(self, tally=tally, scale=tally.target / tally.ratios if normalize else None)


def divisors(n_arms: int, estimand: str, population: int | None) -> list[int]:
    """The arms whose propensities the estimand's weights divide by."""
    return [] if estimand == "overlap" else [arm for arm in range(n_arms) if arm != population]


def _own(values: Matrix, arm: Vector) -> Vector:
    return np.asarray(values[np.arange(len(arm)), arm])
