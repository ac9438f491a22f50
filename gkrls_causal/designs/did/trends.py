"""How far trends may depart from parallel before a difference of differences is undone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.designs.staggered.large import Solver
from gkrls_causal.designs.staggered.variance import GroupTimeTable
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.relative_magnitudes import RelativeMagnitudes
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import counted
from gkrls_causal.results.estimates import critical_value
from gkrls_causal.results.summary import Summarised, Summary, format_number
from gkrls_causal.results.table import Table


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrendSensitivity(Summarised):
    """Intervals for an effect that allow for trends which are not parallel.

    Attributes
    ----------
    estimate : float
        The effect if trends are parallel.
    breakdown : float
        The multiple from which the interval includes zero. It is 0 if the usual interval does.
    level : float
        The confidence level.
    title : str
        The effect that it concerns.
    findings : tuple of Finding
        The warnings of the fit, and what this analysis found.

    Examples
    --------
    $castle
    >>> result.trend_sensitivity([0, 1]).tidy().columns.tolist()
    ['multiple', 'lower', 'upper', 'conf_low', 'conf_high']
    """

    estimate: float
    breakdown: float
    level: float
    title: str
    findings: tuple[Finding, ...]
    _table: pd.DataFrame

    @classmethod
    def of(
        cls,
        problem: RelativeMagnitudes,
        multiples: Sequence[float],
        level: float,
        title: str,
        findings: Sequence[Finding],
    ) -> "TrendSensitivity":
        rows = [[x, *problem.bounds(x), *problem.interval(x, level)] for x in multiples]
        breakdown, largest = problem.breakdown(level), np.abs(problem.earlier).max()
        verdict = f"The interval includes zero from a multiple of {breakdown:.3g}."
        meaning = (
            "From one period to the next, the treated may drift from their comparisons by the multiple of "
            f"their largest such drift before adoption. Of {counted(len(problem.earlier), 'earlier drift')}, "
            f"the largest is estimated at {format_number(largest)}."
        )
        method = (
            f"{100 * level:g}%, by Rambachan and Roth's hybrid test. lower and upper take the estimated "
            "effect and drifts to be exact."
        )
        said = (
            note(
                "Result",
                "breakdown",
                verdict if breakdown else "The interval includes zero even if trends are parallel.",
                breakdown=breakdown,
            ),
            note("Method", "relative_magnitudes", meaning, largest=largest, n_earlier=len(problem.earlier)),
            note("Intervals", "confidence_level", method, level=level),
        )
        return cls(
            estimate=float(problem.values[0]),
            breakdown=breakdown,
            level=level,
            title=title,
            findings=(*said, *findings),
            _table=pd.DataFrame(rows, columns=["multiple", "lower", "upper", "conf_low", "conf_high"]),
        )

    def tidy(self) -> pd.DataFrame:
        """For each `multiple`, the estimated bounds `lower` and `upper`, and `conf_low` and `conf_high`."""
        return Table(self._table.copy())

    def summary(self) -> Summary:
        """The table with its heading and footer."""
        return Summary(f"{self.title}, if trends are not parallel", [self.tidy()], self.findings)

    @documented
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each multiple's interval, and mark the breakdown value.

        Parameters
        ----------
        $ax
        """
        from gkrls_causal.results.plots import draw_departures

        return draw_departures(self.tidy(), self.breakdown, self.level, self.title, ax)


def relative_magnitudes(
    table: GroupTimeTable,
    solve: Solver,
    target: Mask,
    earlier: Sequence[Indices],
    later: Sequence[Indices],
    universal: bool,
    level: float,
) -> RelativeMagnitudes:
    """For the mean over the `target` cells. The others are by event time, on each side of the base period."""
    cells = np.flatnonzero(target)
    share = table.sizes * target / table.sizes[cells].sum()
    events, own, of_times = (
        solve([*earlier, *later]),
        solve([cells]),
        np.array([share[x].sum() for x in later]),
    )
    before, after = np.split(np.arange(len(events.values)), [len(earlier)])
    steps, mean = np.eye(len(events.values)), np.append(np.zeros(len(before)), of_times / of_times.sum())
    steps[after[1:], after[:-1]] = -1
    if universal:
        steps[before] *= -1
        steps[before[:-1], before[1:]] = 1
    steps = np.vstack([mean, steps])
    found = events.transform(np.append(own.values, steps[1:] @ events.values), steps)
    # The test is for normal estimates, so each error is widened as far as its t interval is.
    df = np.array(found.df)
    df[[0, *1 + after]] = np.min(own.df)
    widening = critical_value(level, df) / critical_value(level, np.inf)
    covariance, variance = (
        found.covariance * np.outer(widening, widening),
        own.covariance[0, 0] * widening[0] ** 2,
    )
    # The estimate keeps its own variance, which also allows for the weights of the times being estimated.
    covariance[0] = covariance[:, 0] = covariance[0] * min(np.sqrt(variance / covariance[0, 0]), 1)
    covariance[0, 0], loadings = variance, np.cumsum(of_times[::-1])[::-1]
    # A unit that missed the period before adoption has drifted for longer than its event time shows.
    n_steps = share[cells] @ [table.cells[x].cell.period - table.cells[x].cell.base for x in cells.tolist()]
    return RelativeMagnitudes(found.values, covariance, loadings * n_steps / loadings.sum())
