"""One repeat's hazards, and what they say of each row: its curves, and how many people it stands for."""

from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.designs.survival import loops
from gkrls_causal.designs.survival.grid import EVENT, CurveFunctional, TimeGrid
from gkrls_causal.designs.survival.hazards import Hazard
from gkrls_causal.designs.survival.loops import Hazards, Paths
from gkrls_causal.designs.survival.targets import Measure
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.treatment import D

LIFETIMES = Role("lifetimes")
LASTING = Role("chance of lasting until entry")
PEOPLE = Role("people that the row stands for, over its weight")
EXTRAPOLATED = Role("error of the extrapolated part of each arm's mean")


@dataclass(frozen=True)
class Observation:
    """When rows are under observation. `entries` has no steps if none of them enters late.

    By arm and step, `floors` bound the chance of being observed, and `entered` is that of having entered.
    """

    grid: TimeGrid
    losses: Hazard
    entries: Hazard
    floors: Matrix
    entered: Matrix

    @classmethod
    def of(cls, grid: TimeGrid, losses: Hazard, entries: Hazard, block: Block) -> "Observation":
        seen, waiting = np.zeros((2, len(losses.rates), len(grid.times)))
        lost, joined = grid.losses(block), grid.entries(block)
        for arm in range(len(seen)):
            weight = block[WEIGHT] * (block[D] == arm)
            late = joined.hazard(weight)[: len(entries.periods)]
            loops.follow(*(x.reshape(-1, 1) for x in (lost.hazard(weight), late, seen[arm], waiting[arm])))
        floors = np.minimum(thresholds.LEAST_UNCENSORED, thresholds.LEAST_UNCENSORED_OF_ARM * seen)
        return cls(grid, losses, entries, floors, 1 - waiting)

    @property
    def is_late(self) -> bool:
        return bool(len(self.entries.periods))

    def paths(self, block: Block) -> Paths:
        entered, reached, left, _ = self.grid.exits(block)
        return block[D].astype(np.int64), entered, reached, left * np.where(block[EVENT] == 1, 1, 2)

    def multiples(self, block: Block) -> Vector:
        paths = self.paths(block)
        hazards = self.losses.own(block, paths[0]), self.entries.own(block, paths[0])
        return loops.read_multiples(paths, *hazards, self.floors)


@dataclass(frozen=True)
class Lifetimes:
    observation: Observation
    events: Hazard
    competing: Hazard
    measure: Measure
    held_out: tuple[Hazard, Hazard] | None = None
    """The two hazards without their frailties, if they have any. Those were fitted to the rows' own outcomes,
    so they only stand in for what was not seen, and are no part of a prediction."""
    extrapolates: bool = False
    """Whether some rows would hardly ever be observed during part of the time."""

    @property
    def grid(self) -> TimeGrid:
        return self.observation.grid

    def _hazards(self, block: Block, arm: Indices | int) -> Hazards:
        arms, seen = np.broadcast_to(arm, length(block)), self.observation
        events, competing = self.events.own(block, arms), self.competing.own(block, arms)
        return events, competing, seen.losses.own(block, arms), seen.entries.own(block, arms)

    def read(self, functional: CurveFunctional, block: Block) -> tuple[Array, Matrix]:
        """Of each row's fitted curve in each arm, and of its residual curve."""
        paths, floors = self.observation.paths(block), self.observation.floors
        whole = np.bincount(*functional)
        fitted, residual = (
            np.zeros((len(floors), length(block), len(whole))),
            np.zeros((length(block), len(whole))),
        )
        for arm, out in enumerate(fitted):
            loops.read_curves(arm, *self._hazards(block, arm)[:2], *functional, out)
        loops.read_residuals(paths, self._hazards(block, paths[0]), floors, *functional, residual)
        if LASTING in block:
            # The rows' weights already divide by it.
            residual *= block[LASTING][:, None]
        if self.held_out:
            own = paths[0], np.arange(length(block))
            within = fitted[own]
            for arm, out in enumerate(fitted):
                events, competing = (x.own(block, np.full(length(block), arm)) for x in self.held_out)
                loops.read_curves(arm, events, competing, *functional, out)
            residual += (within - fitted[own]) * (block[PEOPLE][:, None] if PEOPLE in block else 1)
        fitted = fitted.swapaxes(0, 1)
        return (whole - fitted, -residual) if self.measure.is_survival else (fitted, residual)

    def extrapolated(self, functional: CurveFunctional, block: Block) -> Array:
        """By row, arm and column, how far a typical error in the unseen part of the hazard would move it."""
        floors = self.observation.floors
        found = np.zeros((len(floors), length(block), functional.columns.max() + 1))
        for arm, out in enumerate(found):
            loops.read_extrapolated(arm, self._hazards(block, arm), floors, *functional, out)
        return thresholds.UNSEEN_LOG_HAZARD * found.swapaxes(0, 1)

    def entrants(self, block: Block) -> tuple[Vector, Vector]:
        """How many people each row stands for, and the chance that somebody like it lasts until entry."""
        paths, floors = self.observation.paths(block), self.observation.floors
        return loops.read_entries(paths, self._hazards(block, paths[0]), floors, thresholds.SPENT_CURVE)

    def n_unfollowed(self, block: Block) -> int:
        """The rows that in some arm may well have an event, or reach the horizon, when they are not seen."""
        floors = self.observation.floors
        unseen = [loops.read_unseen(arm, self._hazards(block, arm), floors) for arm in range(len(floors))]
        return int(np.sum(np.max(unseen, axis=0) > thresholds.SPENT_CURVE))


def lifetimes_of(split: Split) -> Lifetimes:
    found: Lifetimes = split.kept[LIFETIMES]
    return found
