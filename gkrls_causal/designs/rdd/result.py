"""The result of `dml_rdd`, with the usual checks of a discontinuity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.driver import CrossFit, solved_again
from gkrls_causal.crossfit.result import CrossFitResult
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.designs.iv.result import FirstStage
from gkrls_causal.designs.iv.robust import RobustEffects
from gkrls_causal.designs.iv.scores import ROBUST, WIDENED, is_moderate, strength_note
from gkrls_causal.designs.rdd.bandwidths import Side
from gkrls_causal.designs.rdd.design import (
    Discontinuity,
    RegressionDiscontinuity,
    checked_bandwidths,
    median_bandwidths,
    robust_tests,
    strength,
)
from gkrls_causal.designs.rdd.jump import SCORE, Jump, Window
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import variance
from gkrls_causal.inputs.arguments import one_or_several
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_number
from gkrls_causal.inputs.treatment import D
from gkrls_causal.results.estimates import Drawing
from gkrls_causal.results.warned import keeps_warnings

_PARTS = Role("parts in the errors")
_MULTIPLES = (0.5, 0.75, 1, 1.5, 2)
# A saved file holds the bins, so none may give a row away.
_BINS, _ROWS_IN_A_BIN = 20, 5


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RDDResult(CrossFitResult[Discontinuity], RobustEffects):
    """The result of `dml_rdd`. If the jump in the treatment is weak, its interval is Anderson and Rubin's.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_rdd
    >>> result = dml_rdd(y + 3 * (X[:, 1] >= 0), X[:, 1], [], bandwidth=0.8)
    >>> print(result.bandwidth_sensitivity([0.6, 1]).estimate.round())
    [3. 3.]
    """

    @classmethod
    def _of(cls, fit: CrossFit[Discontinuity]) -> Self:
        found, fits = super()._of(fit), [x.scores for x in fit.repeats]
        tests = {0: robust_tests(fits, Solution(found.values, found.covariance))}
        if strength(fits) < thresholds.STRONG_F:
            return replace(found, _weak=tests)
        return replace(found, _moderate=tests) if is_moderate(fit.study, strength(fits)) else found

    @property
    def _design(self) -> RegressionDiscontinuity:
        assert isinstance(self._fit.design, RegressionDiscontinuity)
        return self._fit.design

    @property
    def _fits(self) -> list[Discontinuity]:
        return [x.scores for x in self._repeats]

    @property
    def bandwidth(self) -> float:
        """The distance from the cutoff within which the lines are fitted; the median over the repeats."""
        return median_bandwidths(self._fits)[0]

    @property
    def pilot_bandwidth(self) -> float:
        """That of the quadratics which estimate the lines' bias."""
        return median_bandwidths(self._fits)[1]

    def bias_corrected(self) -> Self:
        """The estimate less its estimated bias, with the robust interval of Calonico, Cattaneo and Titiunik.

        It is the row "Robust" of rdrobust. Its interval is a little shorter than the default, and covers less
        often, above all if the score has few values.
        """
        design, splits = replace(self._design, is_corrected=True), [x.split for x in self._repeats]
        return self._refitted(partial(solved_again, design, self._study, splits))

    @keeps_warnings
    def first_stage(self) -> FirstStage:
        """The jump in the treatment of a fuzzy design, with the F statistic that measures its strength."""
        self._require_treatment()
        f, found = (
            strength(self._fits),
            self._study.pool([x.form.first_stage() for x in self._fits if x.form]),
        )
        notes = [strength_note(self.terms, np.array([f]))]
        title = f"First stage: the jump in {self.terms[0]}"
        return from_solution(
            partial(FirstStage, f_statistic=f), found, [self._design.arms.title], title, notes
        )

    def _require_treatment(self) -> None:
        if self._fits[0].form is None:
            raise InputError(
                "This design is sharp, so it has no first stage. Pass the treatment to dml_rdd as d=."
            )

    @keeps_warnings
    def bandwidth_sensitivity(self, bandwidths: ArrayLike | None = None) -> Effects:
        """The effect at other bandwidths, from the same predictions. The pilot bandwidth moves in proportion.

        Parameters
        ----------
        bandwidths : array-like, optional
            In the score's units. By default they run from half of `bandwidth` to twice it, but for
            those that would leave too few rows.
        """
        if bandwidths is None:
            least = min(self.bandwidth, self._design.sides.least(1))
            grid = [x * self.bandwidth for x in _MULTIPLES if x * self.bandwidth >= least]
        elif not (grid := [check_number("bandwidths", x) for x in one_or_several(bandwidths)]):
            raise InputError("bandwidths is empty. Pass one or more, or leave it out.")
        solutions, firsts, weak, moderate = [], [], {}, {}
        with threads(self._study.n_jobs):
            for term, width in enumerate(grid):
                fits, influences = zip(*(self._at(width, x) for x in self._repeats), strict=True)
                solutions.append(self._study.pool([*map(variance, influences)]))
                firsts.append(influences[0])
                if strength(fits) < thresholds.STRONG_F:
                    weak[term] = robust_tests(fits, solutions[-1])
                elif is_moderate(self._study, strength(fits)):
                    moderate[term] = robust_tests(fits, solutions[-1])
            joint = _side_by_side(solutions, firsts)
        make = partial(RobustEffects, grid={"bandwidth": grid}, _weak=weak, _moderate=moderate)
        title, notes = (
            f"Effect on {self._study.outcome_name}",
            [ROBUST if weak else None, WIDENED if moderate else None],
        )
        return from_solution(make, joint, self.terms * len(grid), title, [self._fit.estimand, *notes])

    def _at(self, width: float, repeat: Repeat[Discontinuity]) -> tuple[Discontinuity, Influence]:
        design, own, rows, b = self._design, repeat.scores, repeat.split.data.rows, self.pilot_bandwidth
        pilot = max(width * (b / self.bandwidth), min(b, design.sides.least(2)))
        window = Window.of(design.sides, design.cutoff, *checked_bandwidths(design.sides, width, pilot))
        fit = Discontinuity.of(rows, window, own.slopes, own.clusters, design.is_corrected)
        return fit, fit.effect.influence(rows, fit.clusters)

    @keeps_warnings
    def covariate_placebos(self) -> Effects:
        """The jump in each covariate, at the effect's bandwidth. If the design is valid, all are zero.

        A factor has a row for each level. Of many covariates some jump by chance, so see `adjusted_p_values`.
        """
        data, design = completed(self._study.data), self._design
        levels = data.schema.levels
        if not data.schema.names:
            raise InputError("There are no covariates to test. Pass them as X.")
        window, influences = Window.of(design.sides, design.cutoff, *median_bandwidths(self._fits)), []
        with threads(self._study.n_jobs):
            for name in data.schema.names:
                for level in range(len(levels[name])) if name in levels else [None]:
                    jump = Jump.of(data.rows, window, partial(_covariate, name, level), design.is_corrected)
                    influences.append(jump.influence(data.rows, self._study.clusters.for_parts(None)))
            joint = _side_by_side([*map(variance, influences)], influences)
        return from_solution(
            Effects, joint, data.schema.matrix_names(), "Placebos: jumps in the covariates", []
        )

    def bunching(self) -> Effects:
        """The jump in the density of the score, as a share of its mean near the cutoff, after McCrary (2008).

        A jump suggests that people chose their side of the cutoff.
        """
        if (found := self._design.density) is None:
            raise InputError(
                "The score has too few values on one side of the cutoff to estimate its density."
            )
        title = f"Bunching: the relative jump in the density of {self._study.data.titles[SCORE]}"
        return from_solution(Effects, found, ["density"], title, [])

    @documented
    def plot(self, ax: Axes | None = None, *, treatment: bool = False) -> Axes:
        """Draw the means of the adjusted outcome in bins of the score, and the two local lines.

        Parameters
        ----------
        $ax
        treatment : bool, default False
            Whether to draw the treatment of a fuzzy design instead.
        """
        from gkrls_causal.results.plots import draw_discontinuity

        return draw_discontinuity(self, ax, **self._drawing[1], treatment=treatment)

    @property
    def _drawing(self) -> Drawing:
        jumps = [self._drawn(role) for role in ((Y, D) if self._fits[0].form else (Y,))]
        score, cutoff = self._study.data.titles[SCORE], self._design.cutoff
        return "discontinuity", {"score": score, "cutoff": cutoff, "jumps": jumps}

    def _drawn(self, role: Role) -> dict[str, object]:
        design, first = self._design, self._repeats[0]
        block, window = first.split.data.rows.collect(), first.scores.effect.window
        values, h = first.scores.adjusted(role, block), window.bandwidth
        values = values + np.average(block[role] - values, weights=block[WEIGHT] * window.near(block))
        reach, bins, lines = min(max(design.sides.reach, h), 4 * window.pilot), [], []
        for sign, side in zip((-1, 1), design.sides.both, strict=True):
            (distance, means), (level, slope) = _binned(side, values, reach), side.coefficients(values, h, 1)
            ends = np.array([0, min(h, side.distance[-1])])
            bins.append(np.array([design.cutoff + sign * distance, means]))
            lines.append(np.array([design.cutoff + sign * ends, level + slope * ends / h]))
        title = f"{self._study.data.titles[role]}{', adjusted' if first.scores.slopes.get(role) else ''}"
        return {"title": title, "bins": bins, "lines": lines}


def _covariate(name: str, level: int | None, block: Block) -> Vector:
    return np.asarray(block[name] if level is None else block[name] == level, float)


def _binned(side: Side, values: Vector, reach: float) -> tuple[Vector, Vector]:
    """The mean distance and value in each of some equal bins. One of too few rows joins its neighbour."""
    t = side.distance[side.distance < reach]
    starts = [0]
    for start in np.flatnonzero(np.diff(np.floor(t / reach * _BINS))) + 1:
        if min(start - starts[-1], len(t) - start) >= _ROWS_IN_A_BIN:
            starts.append(int(start))
    bins, weight = np.searchsorted(starts[1:], np.arange(len(t)), "right"), side.weight[: len(t)]
    distance, means = (
        np.bincount(bins, weight * x) / np.bincount(bins, weight) for x in (t, values[side.rows[: len(t)]])
    )
    return distance, means


def _side_by_side(solutions: Sequence[Solution], influences: Sequence[Influence]) -> Solution:
    """Each estimate keeps its own variance, and the correlations are those of the influence functions."""
    first, parts = influences[0], np.hstack([x.parts(x.rows.collect()) for x in influences])
    rows = MemoryRows(first.rows.collect() | {_PARTS: parts})
    plain, own = (
        first.clusters.meat(rows, itemgetter(_PARTS)),
        np.array([x.covariance[0, 0] for x in solutions]),
    )
    scale = np.sqrt(np.divide(own, plain.diagonal(), out=np.zeros(len(own)), where=plain.diagonal() > 0))
    covariance = plain * np.outer(scale, scale)
    np.fill_diagonal(covariance, own)
    return Solution(
        np.concatenate([x.values for x in solutions]), covariance, np.array([np.min(x.df) for x in solutions])
    )
