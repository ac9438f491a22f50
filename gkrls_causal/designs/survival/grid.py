"""Follow-up in steps, one for each time at which somebody has an event, up to the horizon.

Entries and censoring fall in the gaps around the steps, in that order. A row censored at the time of an event
was at risk of it, and one that entered then was not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import Block, Role

TIME, EVENT, COMPETING, ENTRY = Role("time"), Role("event"), Role("competing event"), Role("entry")
"""Once the study is read, `EVENT` marks the cause of interest, and `COMPETING` any other."""

# Every row passes through every step, so in a large study neighbouring times share one.
_MOST_WORK, _ENOUGH_STEPS = 50_000_000, 1000


def ended(block: Block) -> Mask:
    """The rows that were seen to have an event of any cause."""
    return np.asarray(block[EVENT] + block.get(COMPETING, 0) > 0)


def entry_times(block: Block) -> Vector:
    """A row that entered at 0 was at risk of an event at 0."""
    entry = block.get(ENTRY, np.zeros(len(block[TIME])))
    return np.where(entry > 0, entry, -np.inf)


class RiskSet(NamedTuple):
    """A way out of follow-up. A row is at risk in `range(entered, reached)`, and may leave in the last."""

    entered: Indices
    reached: Indices
    left: Mask
    n_steps: int

    def at_risk(self, weight: Vector) -> Vector:
        staying, waiting = (
            np.cumsum(np.bincount(x, weight, self.n_steps + 1)[::-1])[-2::-1]
            for x in (self.reached, self.entered)
        )
        return np.asarray(staying - waiting)

    def hazard(self, weight: Vector) -> Vector:
        """Kaplan and Meier's: in each step, the share of the weight at risk that leaves."""
        leaving = np.bincount(self.reached, weight * self.left, self.n_steps + 1)[1:]
        return np.asarray(leaving / np.where(leaving > 0, np.maximum(self.at_risk(weight), leaving), 1))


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
        seen = block[TIME][ended(block) & (block[TIME] <= horizon)]
        ends, most = np.unique(seen), max(_ENOUGH_STEPS, _MOST_WORK // len(block[TIME]))
        if len(ends) <= most:
            return cls(horizon, ends, ends, True)
        ends = np.unique(np.quantile(seen, np.arange(1, most + 1) / most, method="inverted_cdf"))
        step = np.searchsorted(ends, seen)
        return cls(horizon, np.minimum(np.bincount(step, seen) / np.bincount(step), ends), ends, False)

    def passed(self, times: Vector) -> Indices:
        """How many steps have taken place by each of these times."""
        return np.searchsorted(self.times, times, side="right")

    def exits(self, block: Block) -> RiskSet:
        """Events of any cause."""
        time = block[TIME]
        failed = ended(block) & (time <= self.horizon)
        reached = np.where(failed, np.searchsorted(self.ends, time) + 1, self.passed(time))
        # Where times are merged, a row may enter and have its event within one step.
        entered = np.minimum(self.passed(entry_times(block)), reached - failed)
        return RiskSet(entered, reached, failed, len(self.times))

    def events(self, block: Block) -> RiskSet:
        exits = self.exits(block)
        return exits._replace(left=exits.left & (block[EVENT] == 1))

    def competing(self, block: Block) -> RiskSet:
        """Within a step they come second, among the rows that the event of interest has left."""
        exits, failed = self.exits(block), self.events(block).left
        return exits._replace(reached=exits.reached - failed, left=exits.left & ~failed)

    def losses(self, block: Block) -> RiskSet:
        """Censoring before the horizon. Its step j is the gap that ends at the events' step j."""
        entered, reached, failed, n_steps = self.exits(block)
        return RiskSet(entered, reached + ~failed, ~ended(block) & (block[TIME] < self.horizon), n_steps + 1)

    def entries(self, block: Block) -> RiskSet:
        """In reversed time entry is a way out. Its steps are the gaps, from the last back to the second."""
        entered, reached, _, n_gaps = self.losses(block)
        return RiskSet(n_gaps - reached, n_gaps - np.maximum(entered, 1), entered > 0, n_gaps - 1)

    @property
    def area(self) -> CurveFunctional:
        """Under the curve, up to the horizon."""
        widths = np.diff(self.times, prepend=0, append=self.horizon)
        return CurveFunctional(np.zeros(len(widths), np.int64), widths)

    def heights(self, times: Vector) -> tuple[CurveFunctional, Indices]:
        """The curve at these times, and the column that holds each."""
        steps, columns = np.unique(self.passed(times), return_inverse=True)
        functional = CurveFunctional(np.zeros(len(self.times) + 1, np.int64), np.zeros(len(self.times) + 1))
        functional.columns[steps], functional.sizes[steps] = np.arange(len(steps)), 1
        return functional, columns
