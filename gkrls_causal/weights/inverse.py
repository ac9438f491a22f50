"""Inverse propensity weights, and what trimming them did.

An estimand tilts the population by h(x): 1 for the ATE, an arm's propensity for the ATT and ATC, and
1 / sum(1 / e) for the overlap effect. A residual in arm a has the weight h / e_a. A row's share in the target
is h plus the correction for h being estimated: 1, the arm's indicator, or (h / e_d)^2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Rows
from gkrls_causal.crossfit.checks.determined import warn_if_determined
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import SAMPLE_ROWS
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.weights.allowance import ALLOWANCE, Allowance
from gkrls_causal.weights.arms import ArmWeights, Riesz, Target, own
from gkrls_causal.weights.propensity import PROPENSITY
from gkrls_causal.weights.trimming import Bounds, in_words

_TINY = 1e-12


class OverlapCounts(NamedTuple):
    """Counts of rows, and weighted sums, over one repeat."""

    n_trimmed: int
    n_unmatched: int
    """Trimmed rows that belong to the target, and have almost no chance of some arm that it needs."""
    n_impossible: int
    n_used: Vector
    target: float
    raised: float
    brier: Vector
    arm_weights: Vector
    n_rows: Vector


@dataclass(frozen=True)
class InversePropensity(ArmWeights):
    aim: Target
    model: Nuisance
    """Whatever writes `PROPENSITY`."""
    bounds: Bounds
    drop: bool = False
    counts: OverlapCounts | None = None
    allowance: Allowance | None = None

    name = "propensity"

    @property
    def target(self) -> Target:
        return self.aim

    @property
    def needs(self) -> Sequence[Nuisance]:
        return [self.model]

    @property
    def drops_rows(self) -> bool:
        return self.drop

    @property
    def n_trimmed(self) -> int:
        return self.counts.n_trimmed if self.counts else 0

    def raw_propensities(self, block: Block) -> Matrix:
        e = block[PROPENSITY]
        return np.hstack([1 - e, e]) if len(self.aim.arms) == 2 else e

    def propensities(self, block: Block) -> Matrix:
        return np.clip(
            self.raw_propensities(block), np.maximum(self.bounds.trimmed, _TINY), self.bounds.upper
        )

    def _trimmed(self, block: Block) -> Mask:
        return np.asarray((self.raw_propensities(block) < self.bounds.trimmed).any(axis=1))

    def used(self, block: Block) -> Mask:
        return ~self._trimmed(block) if self.drop else super().used(block)

    def tilt(self, block: Block) -> Vector:
        e, population = self.propensities(block), self.aim.population
        if self.aim.estimand == "overlap":
            h = 1 / (1 / e).sum(axis=1)
        else:
            h = np.ones(len(e)) if population is None else e[:, population]
        return np.asarray(h * self.used(block))

    def tilted(self, n_trimmed: int) -> Callable[[Block], Vector] | None:
        return self.tilt if self.aim.estimand == "overlap" or (self.drop and n_trimmed) else None

    def in_each_arm(self, block: Block) -> Matrix:
        return np.asarray(self.tilt(block)[:, None] / self.propensities(block))

    def riesz(self, block: Block) -> Riesz:
        ratio = own(self.in_each_arm(block), block[self.aim.arms.role])
        return ratio**2 if self.aim.estimand == "overlap" else self.aim.members(block) * (ratio > 0), ratio

    def cross_fit(self, study: Study, split: Split) -> Split:
        return self._allowed(split)

    def found_again(self, splits: Sequence[Split], part: str) -> list[Split]:
        return [self._allowed(split) for split in splits]

    def imbalance(self, block: Block) -> Matrix | None:
        return block.get(ALLOWANCE) if self.allowance and self.aim.divisors else None

    def _unmatched(self, block: Block) -> Mask:
        """The rows that have almost no chance of some arm that the target needs."""
        is_unlikely = self.raw_propensities(block) < np.maximum(self.bounds.poor, _TINY)
        return np.asarray(is_unlikely[:, self.aim.divisors].any(axis=1))

    def _allowed(self, split: Split) -> Split:
        """Where overlap is poor, with the bias that is left. The rows without a match carry it."""
        if self.allowance is None or not self.aim.divisors:
            return split

        def sums(block: Block) -> tuple[Vector, Vector]:
            marks = np.column_stack([self._unmatched(block), self.aim.members(block)])
            return marks.sum(axis=0), block[WEIGHT] @ marks

        (n_unmatched, n_target), (unmatched, target) = split.data.rows.sum(sums)
        each = np.zeros(len(self.aim.arms))
        if unmatched and n_unmatched >= thresholds.UNMATCHED_SHARE * n_target:
            deviations = self.allowance.deviations(split.data, self.aim.arms, self.aim.divisors, self.riesz)
            each = deviations * target / unmatched
        return split.assign(lambda block: {ALLOWANCE: np.outer(self._unmatched(block), each)})

    def aimed_at(self, target: Target) -> Self:
        return replace(self, aim=target, bounds=self.bounds.dividing_by(target.divisors), counts=None)

    def _count(self, riesz: Callable[[Block], Riesz], block: Block) -> OverlapCounts:
        arms, population, (target, ratio) = self.aim.arms, self.aim.population, riesz(block)
        d, w, raw, size = block[arms.role], block[WEIGHT], self.raw_propensities(block), len(arms)
        # Clipping the target's own propensity from below weights up rows that are unlike the target.
        raised = population is not None and raw[:, population] < self.bounds.trimmed[population]
        return OverlapCounts(
            n_trimmed=int(self._trimmed(block).sum()),
            n_unmatched=int(self._unmatched(block).sum()),
            n_impossible=int((ratio > 1e-3 / _TINY).sum()),
            n_used=np.bincount(d[ratio > 0], minlength=size),
            target=float(w @ target),
            raised=float(w @ (ratio * raised * (d != population))),
            brier=w @ ((d[:, None] == np.arange(size)) - raw) ** 2,
            arm_weights=np.bincount(d, w, size),
            n_rows=np.bincount(d, minlength=size),
        )

    def checked(self, rows: Rows, riesz: Callable[[Block], Riesz]) -> Self:
        counts, arms = rows.sum(partial(self._count, riesz)), self.aim.arms
        if counts.n_impossible:
            raise InputError(
                f"{counted(counts.n_impossible, 'row has', 'rows have')} a propensity of 0 for the arm "
                "received, so the weight is infinite. Leave trim out, or use a smoother "
                f"{'instrument' if arms.of_instrument else 'treatment'}_learner."
            )
        if counts.n_used.min() < 2:
            arm = int(counts.n_used.argmin())
            raise InputError(
                f"Dropping propensities {in_words(self.bounds.trimmed)} leaves "
                f"{counted(counts.n_used[arm], 'row')} with {arms.role.name} = {arms.labels[arm]!r}. The "
                "arms hardly overlap: lower trim, or use "
                + ("dml_pliv." if arms.of_instrument else 'estimand="overlap".')
            )
        return replace(self, counts=counts)

    def report(self, study: Study, repeats: Sequence[Self]) -> Sequence[Finding | None]:
        counts, n, arms = [x.counts for x in repeats if x.counts], study.data.n, self.aim.arms
        shares = counts[0].arm_weights / n
        unexplained = np.median([x.brier for x in counts], axis=0) / (n * shares * (1 - shares))
        n_alone, level = self._in_levels_without_an_arm(study.data)
        n_unmatched = max(int(np.median([x.n_unmatched for x in counts])), n_alone)
        n_target = n if self.aim.population is None else counts[0].n_rows[self.aim.population]
        determined = warn_if_determined(study.data, arms.role, unexplained.min(), arms.of_instrument)
        if n_unmatched >= thresholds.UNMATCHED_SHARE * n_target and not determined:
            self._warn_of_overlap(n_unmatched, n, level)
        if (raised := counts[0].raised / counts[0].target) > thresholds.RAISED_WEIGHT:
            warn(
                "raised_by_clipping",
                f"Clipping to trim={self.bounds.trimmed[0]:g} gives rows that are unlike the target weights "
                f"that add up to {raised:.0%} of it. Leave trim out, and only the weights' denominator is "
                "bounded.",
                OverlapWarning,
                share=raised,
            )
        return [self._describe_extremes(count_trimmed(repeats), n, len(repeats), n_unmatched / n_target)]

    def _in_levels_without_an_arm(self, data: Dataset) -> tuple[int, str]:
        """For the factor that has most such rows: their number, and a sentence on its largest such level.

        A shrunken propensity can stay just inside the bound there. A level counts if even one more row of
        the absent arm would leave that arm's share under the bound.
        """
        factors, arms, most = [x for x in data.shown if x in data.schema.levels], self.aim.arms, (0, "")
        sample = data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0)) if factors else {}
        for name in factors:
            codes, labels = sample[name], data.schema.levels[name]
            counts = np.zeros((len(labels), len(arms)))
            np.add.at(counts, (codes[codes >= 0], sample[arms.role][codes >= 0]), 1)
            sizes = counts.sum(axis=1)
            lacks = (counts == 0) & (np.outer(sizes + 1, self.bounds.poor) > 1)
            if self.aim.population is not None:
                sizes = counts[:, self.aim.population]
            if (sizes := sizes * lacks.any(axis=1)).any():
                arm = arms.labels[lacks[level := sizes.argmax()].argmax()]
                said = f" Where {name!r} is {labels[level]!r}, no row has {data.titles[arms.role]} = {arm!r}."
                most = max(most, (round(sizes.sum() * data.n / len(codes)), said))
        return most

    def _describe_extremes(self, n_trimmed: int, n: int, n_repeats: int, unmatched: float) -> Finding | None:
        """What was done about extreme propensities. The share `unmatched` of the target has one."""
        if not n_trimmed:
            return None
        bounds, median = in_words(self.bounds.trimmed), ", the median over repeats" if n_repeats > 1 else ""
        rows = f"{counted(n_trimmed, 'row')} ({n_trimmed / n:.1%}{median})"
        if self.drop:
            were = "was" if n_trimmed == 1 else "were"
            message = f"{rows} with a propensity {bounds} {were} dropped, so the target is now the rest."
            return caveat("Rows", "trimmed_rows", message, n=n_trimmed)
        target = (
            "they count for more in the target"
            if self.aim.estimand == "overlap"
            else "the target is unchanged"
        )
        message = f"{rows} had a propensity {bounds}, which was clipped; {target}."
        return note("Method", "clipped_propensities", message, n=n_trimmed, bounds=self.bounds.trimmed)

    def _warn_of_overlap(self, n_unmatched: int, n: int, level: str) -> None:
        effect = (
            "They were dropped, which changes the target" if self.drop else "Their effect is extrapolated"
        )
        poor = in_words(self.bounds.poor) if self.bounds.poor.any() else "of 0 or 1"
        if self.aim.arms.of_instrument:
            advice = "Consider dml_pliv, which gives most weight to rows where the instrument varies."
        elif self.aim.population is None:
            advice = (
                'Consider another target, by result.effect() with estimand="att", "atc" or "overlap". The '
                "ATT needs controls only where there are treated rows, and the ATC the reverse."
            )
        else:
            advice = 'Consider another target, by result.effect() with estimand="overlap".'
        warn(
            "poor_overlap",
            f"{n_unmatched:,} of {n:,} rows {'has' if n_unmatched == 1 else 'have'} a propensity {poor}: "
            f"almost nobody like them is in the other arm.{level} {effect}. {advice}",
            OverlapWarning,
            n_unmatched=n_unmatched,
            n=n,
        )


def count_trimmed(repeats: Sequence[ArmWeights]) -> int:
    """The median over the repeats."""
    return int(np.ceil(np.median([each.n_trimmed for each in repeats])))
