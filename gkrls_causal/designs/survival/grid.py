"""Follow-up in steps, one for each time at which somebody has the event, up to the horizon.

Censoring falls in the gaps around the steps. A row censored at the time of an event was at risk of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import Block, Role

TIME, EVENT = Role("time"), Role("event")

# Every row passes through every step, so in a large study neighbouring times share one.
_MOST_WORK, _ENOUGH_STEPS = 50_000_000, 1000


class RiskSet(NamedTuple):
    """A way out of follow-up. A row is at risk in its first `reached` steps, and may leave in the last."""

    reached: Indices
    left: Mask
    n_steps: int

    def hazard(self, weight: Vector) -> Vector:
        """Kaplan and Meier's: in each step, the share of the weight at risk that leaves."""
        leaving = np.bincount(self.reached, weight * self.left, self.n_steps + 1)[1:]
        at_risk = np.cumsum(np.bincount(self.reached, weight, self.n_steps + 1)[::-1])[-2::-1]
        return np.asarray(leaving / np.where(at_risk > 0, at_risk, 1))


class CurveFunctional(NamedTuple):
    """Linear functions of a curve: its height after j steps, times `sizes[j]`, adds to `columns[j]`."""

    columns: Indices
    sizes: Vector


@dataclass(frozen=True)
class TimeGrid:
    """Each step holds the events up to its `ends`, and takes place at their mean time."""

    horizon: float
    times: Vector
    ends: Vector
    is_exact: bool

    @classmethod
    def of(cls, block: Block, horizon: float) -> "TimeGrid":
        seen = block[TIME][(block[EVENT] == 1) & (block[TIME] <= horizon)]
        ends, most = np.unique(seen), max(_ENOUGH_STEPS, _MOST_WORK // len(block[TIME]))
        if len(ends) <= most:
            return cls(horizon, ends, ends, True)
        ends = np.unique(np.quantile(seen, np.arange(1, most + 1) / most, method="inverted_cdf"))
        step = np.searchsorted(ends, seen)
        return cls(horizon, np.minimum(np.bincount(step, seen) / np.bincount(step), ends), ends, False)

    def passed(self, times: Vector) -> Indices:
        """How many steps have taken place by each of these times."""
        return np.searchsorted(self.times, times, side="right")

    def events(self, block: Block) -> RiskSet:
        time = block[TIME]
        failed = (block[EVENT] == 1) & (time <= self.horizon)
        reached = np.where(failed, np.searchsorted(self.ends, time) + 1, self.passed(time))
        return RiskSet(reached, failed, len(self.times))

    def losses(self, block: Block) -> RiskSet:
        """Censoring before the horizon. Its step j is the gap that ends at the events' step j."""
        reached, failed, n_steps = self.events(block)
        return RiskSet(reached + ~failed, (block[EVENT] == 0) & (block[TIME] < self.horizon), n_steps + 1)

    @property
    def area(self) -> CurveFunctional:
        """The restricted mean."""
        widths = np.diff(self.times, prepend=0, append=self.horizon)
        return CurveFunctional(np.zeros(len(widths), np.int64), widths)

    def heights(self, times: Vector) -> tuple[CurveFunctional, Indices]:
        """The chances of surviving past these times, and the column that holds each."""
        steps, columns = np.unique(self.passed(times), return_inverse=True)
        functional = CurveFunctional(np.zeros(len(self.times) + 1, np.int64), np.zeros(len(self.times) + 1))
        functional.columns[steps], functional.sizes[steps] = np.arange(len(steps)), 1
        return functional, columns
