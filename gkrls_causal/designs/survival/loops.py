"""The compiled loops over rows and steps. A row of risk r leaves in a step with chance 1 - exp(-r * rate)."""

from typing import TypeAlias

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.compiled import compiled

OwnHazard: TypeAlias = tuple[Matrix, Indices, Matrix]
"""The risks by row and period, each step's period, and the rates by arm and step."""
Hazards: TypeAlias = tuple[OwnHazard, OwnHazard, OwnHazard, OwnHazard]
"""Of the event, of a competing one, of censoring and of entry."""
Paths: TypeAlias = tuple[Indices, Indices, Indices, Indices]
"""Each row's arm, first step, last step plus 1, and end: 1 for the event, 2 for a competing one, or 0."""

_CERTAIN, _TINY = 1e30, 1e-12
_SMALL = 0.005
_SETTLED, _MOST_ITERATIONS = 1e-3, 50


@compiled
def _chance(x: float) -> float:
    """1 - exp(-x). Most steps are short, and there the series is as exact and several times quicker."""
    if x < _SMALL:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    return float(1 - np.exp(-x))


@compiled
def match_rates(
    risks: Matrix, periods: Indices, weight: Vector, entered: Indices, n_staying: Indices, hazard: Vector
) -> Vector:
    """In each step, the rate at which the rows at risk would be expected to show the `hazard` that they did.

    `risks` has a row for each period, and the rows that stay longest come first. Newton's method rises to
    the root.
    """
    rates = np.zeros(len(hazard))
    for step in np.flatnonzero(hazard):
        if hazard[step] > 1 - _TINY:
            rates[step] = _CERTAIN
            continue
        risk, total, scale = risks[periods[step]], 0.0, 0.0
        for i in range(n_staying[step]):
            present = weight[i] * (entered[i] <= step)
            total += present
            scale += present * risk[i]
        rate = -np.log1p(-hazard[step]) * total / scale
        for _ in range(_MOST_ITERATIONS):
            expected, slope = 0.0, 0.0
            for i in range(n_staying[step]):
                if entered[i] <= step:
                    chance = _chance(risk[i] * rate)
                    expected += weight[i] * chance
                    slope += weight[i] * risk[i] * (1 - chance)
            move = (hazard[step] * total - expected) / slope
            rate += move
            if move < _SETTLED * rate:
                break
        rates[step] = rate
    return rates


@compiled
def _fill(hazard: OwnHazard, row: int, arm: int, out: Vector) -> None:
    """One row's chance of leaving in each step."""
    risks, periods, rates = hazard
    for step in range(len(periods)):
        out[step] = _chance(risks[row, periods[step]] * rates[arm, step])


@compiled
def follow(lost: Vector, joined: Vector, seen: Vector, waiting: Vector) -> None:
    """Fill in, for each step, the chances of being under observation and of being yet to enter.

    Both are for somebody who has no event. `lost` is the hazard of censoring in each gap, and `joined` that
    of entry in reversed time, which is empty if nobody enters late.
    """
    n_steps, present, total = len(seen), 1.0, 0.0
    if not len(joined):
        for step in range(n_steps):
            present *= 1 - lost[step]
            seen[step], waiting[step] = present, 0.0
        return
    for step in range(n_steps - 1, -1, -1):
        entering = present * joined[n_steps - 1 - step]
        total += entering
        seen[step], waiting[step] = present - entering, total
        present = seen[step] / max(1 - lost[step], _TINY)
    seen /= total + present
    waiting /= total + present


@compiled
def _chances(hazards: Hazards, row: int, arm: int, scratch: Matrix) -> tuple[Vector, Vector, Vector, Vector]:
    """By step, one row's hazards of both events, and then the two chances that `follow` gives."""
    for j in range(4):
        _fill(hazards[j], row, arm, scratch[j])
    seen, waiting = scratch[4, :-1], scratch[5, :-1]
    follow(scratch[2], scratch[3, : len(hazards[3][1])], seen, waiting)
    return scratch[0], scratch[1], seen, waiting


@compiled
def read_curves(
    arm: int, events: OwnHazard, competing: OwnHazard, columns: Indices, sizes: Vector, out: Matrix
) -> None:
    """Add to `out` a functional of each row's fitted cumulative incidence in one arm."""
    first, second = np.zeros(len(sizes) - 1), np.zeros(len(sizes) - 1)
    for i in range(len(out)):
        _fill(events, i, arm, first)
        _fill(competing, i, arm, second)
        alive, incidence = 1.0, 0.0
        for step in range(len(first)):
            incidence += alive * first[step]
            alive *= (1 - first[step]) * (1 - second[step])
            out[i, columns[step + 1]] += sizes[step + 1] * incidence


@compiled
def read_residuals(
    paths: Paths,
    hazards: Hazards,
    floors: Matrix,
    columns: Indices,
    sizes: Vector,
    out: Matrix,
) -> None:
    """Add to `out` a functional of each row's residual cumulative incidence.

    It is Aalen and Johansen's recursion, differentiated along the row's martingales over its chance of being
    observed. With complete follow-up it is 1{the event came by t} - F(t). It never divides by survival, which
    may be zero.
    """
    (arms, entered, reached, ends), n_steps = paths, floors.shape[1]
    scratch = np.zeros((6, n_steps + 1))
    for i in range(len(arms)):
        arm, alive, incidence = arms[i], 0.0, 0.0
        first, second, seen, _ = _chances(hazards, i, arm, scratch)
        for step in range(entered[i], n_steps):
            either = first[step] + second[step] * (1 - first[step])
            incidence += alive * first[step]
            alive *= 1 - either
            if step < reached[i]:
                end, chance = ends[i] * (step == reached[i] - 1), max(seen[step], floors[arm, step], _TINY)
                incidence += ((end == 1) - first[step]) / chance
                alive -= ((end > 0) - either) / chance
            out[i, columns[step + 1]] += sizes[step + 1] * incidence


@compiled
def read_entries(
    paths: Paths,
    hazards: Hazards,
    floors: Matrix,
    least_survival: float,
) -> tuple[Vector, Vector]:
    """How many people each row stands for, and the chance that somebody like it lasts until entry.

    The first is 1 / S(entry), plus sum dM(u) P(entry >= u) / (S(u) G(u)). Its mean is the inverse of that
    chance if either S or the hazards of entry and censoring are right, so S may be bounded.
    """
    (arms, entered, reached, ends), n_steps = paths, floors.shape[1]
    scratch = np.zeros((6, n_steps + 1))
    people, lasting = np.zeros(len(arms)), np.ones(len(arms))
    for i in range(len(arms)):
        arm, alive, at_entry = arms[i], 1.0, 1.0
        first, second, seen, waiting = _chances(hazards, i, arm, scratch)
        for step in range(n_steps):
            before, alive = alive, max(alive * (1 - first[step]) * (1 - second[step]), least_survival)
            lasting[i] -= (before - alive) * waiting[step]
            if step < entered[i]:
                at_entry = alive
            elif step < reached[i]:
                surprise = (ends[i] > 0 and step == reached[i] - 1) - (1 - alive / before)
                people[i] += surprise * waiting[step] / (alive * max(seen[step], floors[arm, step], _TINY))
        people[i] += 1 / at_entry
    return people, lasting


@compiled
def read_unseen(arm: int, hazards: Hazards, floors: Matrix) -> Vector:
    """Each row's chance, in one arm, of an event or of the horizon while it would hardly ever be observed."""
    n_steps, unseen = floors.shape[1], np.zeros(len(hazards[0][0]))
    scratch = np.zeros((6, n_steps + 1))
    for i in range(len(unseen)):
        first, second, seen, _ = _chances(hazards, i, arm, scratch)
        alive = 1.0
        for step in range(n_steps):
            before, alive = alive, alive * (1 - first[step]) * (1 - second[step])
            if seen[step] < floors[arm, step]:
                unseen[i] += before if step == n_steps - 1 else before - alive
    return unseen


@compiled
def read_multiples(paths: Paths, losses: OwnHazard, entries: OwnHazard, floors: Matrix) -> Vector:
    """Weights that undo late entry with no model of the events.

    A row with an event also stands for those like it who had theirs at that time, and were yet to enter.
    """
    (arms, _, reached, ends), n_steps = paths, floors.shape[1]
    seen, waiting, joined = np.zeros((3, n_steps))
    lost, multiples = np.zeros(n_steps + 1), np.ones(len(arms))
    for i in range(len(arms)):
        if not ends[i]:
            continue
        arm, step = arms[i], reached[i] - 1
        _fill(losses, i, arm, lost)
        _fill(entries, i, arm, joined)
        follow(lost, joined, seen, waiting)
        multiples[i] += waiting[step] / max(seen[step], floors[arm, step], _TINY)
    return multiples
