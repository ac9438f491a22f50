"""The compiled loops over rows and steps. A row of risk r leaves in a step with chance 1 - exp(-r * rate)."""

from typing import TypeAlias

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.compiled import compiled

OwnHazard: TypeAlias = tuple[Matrix, Indices, Matrix]
"""The risks by row and period, each step's period, and the rates by arm and step."""
Hazards: TypeAlias = tuple[OwnHazard, OwnHazard, OwnHazard, OwnHazard]
"""Of the event, of a competing one, of censoring and of entry."""
Paths: TypeAlias = tuple[Indices, Indices, Indices, Indices]
"""Each row's arm, first step, last step plus 1, and end: 1 for the event, 2 for a competing one, or 0."""

_CERTAIN, _TINY = 1e30, 1e-12
_SMALL = 0.04
# Each step waits for the last, so the CPU's vectors are filled by taking rows side by side.
_TEAM = 32
_SETTLED, _MOST_ITERATIONS = 1e-3, 50


@compiled
def _series(x: float) -> float:
    return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x * (1 / 5040)))))))


@compiled
def _chance(x: float) -> float:
    """1 - exp(-x). Most steps are short, and there the series is as exact and several times quicker."""
    return _series(x) if x < _SMALL else float(1 - np.exp(-x))


@compiled
def match_rates(
    risks: Matrix, periods: Indices, weight: Vector, entered: Indices, n_staying: Indices, hazard: Vector
) -> Vector:
    """In each step, the rate at which the rows at risk would be expected to show the `hazard` that they did.

    `risks` has a row for each period, and the rows that stay longest come first. Newton's method rises to
    the root.
    """
    rates, chances = np.zeros(len(hazard)), np.empty(len(weight))
    largest = [risk.max() if len(risk) else 0.0 for risk in risks]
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
            is_small = largest[periods[step]] * rate < _SMALL
            for i in range(n_staying[step]):
                chances[i] = _series(risk[i] * rate)
            for i in range(0 if is_small else n_staying[step]):
                if risk[i] * rate >= _SMALL:
                    chances[i] = _chance(risk[i] * rate)
            for i in range(n_staying[step]):
                present = weight[i] * (entered[i] <= step)
                expected += present * chances[i]
                slope += present * risk[i] * (1 - chances[i])
            move = (hazard[step] * total - expected) / slope
            rate += move
            if move < _SETTLED * rate:
                break
        rates[step] = rate
    return rates


@compiled
def _fill(hazard: OwnHazard, rows: Indices, arm: int, out: Matrix) -> None:
    """These rows' chances of leaving, by step and row."""
    (risks, periods, rates), risk, period, largest = hazard, np.empty(len(rows)), -1, 0.0
    for step in range(len(periods)):
        if periods[step] != period:
            period = periods[step]
            risk[:] = risks[:, period][rows]
            largest = risk.max()
        rate = rates[arm, step]
        if largest * rate < _SMALL:
            for i in range(len(rows)):
                out[step, i] = _series(risk[i] * rate)
        else:
            for i in range(len(rows)):
                out[step, i] = _chance(risk[i] * rate)


@compiled
def follow(lost: Matrix, joined: Matrix, seen: Matrix, waiting: Matrix) -> None:
    """Fill in, by step and row, the chances of being under observation and of being yet to enter.

    Both are for somebody who has no event. `lost` is the hazard of censoring in each gap, and `joined` that
    of entry in reversed time. If nobody enters late it is empty, and `waiting` is left as it is.
    """
    n_steps, width = seen.shape
    present, total = np.ones(width), np.zeros(width)
    if not len(joined):
        for step in range(n_steps):
            for i in range(width):
                present[i] *= 1 - lost[step, i]
                seen[step, i] = present[i]
        return
    for step in range(n_steps - 1, -1, -1):
        for i in range(width):
            entering = present[i] * joined[n_steps - 1 - step, i]
            total[i] += entering
            seen[step, i], waiting[step, i] = present[i] - entering, total[i]
            present[i] = seen[step, i] / max(1 - lost[step, i], _TINY)
    scale = 1 / (total + present)
    for step in range(n_steps):
        for i in range(width):
            seen[step, i] *= scale[i]
            waiting[step, i] *= scale[i]


@compiled
def _teams(rows: Indices) -> Indices:
    """The rows, `_TEAM` at a time, with the last repeated to fill its team."""
    filled = np.minimum(np.arange(-(-len(rows) // _TEAM) * _TEAM), len(rows) - 1)
    return rows[filled].reshape(len(filled) // _TEAM, _TEAM)


@compiled
def _chances(
    hazards: Hazards, rows: Indices, arm: int, scratch: Array
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """By step and row, the hazards of both events, and then the two chances that `follow` gives."""
    for j in range(4):
        if hazards[j][2].any():
            _fill(hazards[j], rows, arm, scratch[j])
    seen, waiting = scratch[4][:-1], scratch[5][:-1]
    follow(scratch[2], scratch[3][: len(hazards[3][1])], seen, waiting)
    return scratch[0], scratch[1], seen, waiting


@compiled
def read_curves(
    arm: int, events: OwnHazard, competing: OwnHazard, columns: Indices, sizes: Vector, out: Matrix
) -> None:
    """Set `out` to a functional of each row's fitted cumulative incidence in one arm."""
    first, second = np.zeros((len(sizes) - 1, _TEAM)), np.zeros((len(sizes) - 1, _TEAM))
    for rows in _teams(np.arange(len(out))):
        _fill(events, rows, arm, first)
        if competing[2].any():
            _fill(competing, rows, arm, second)
        alive, incidence, found = np.ones(len(rows)), np.zeros(len(rows)), np.zeros((out.shape[1], len(rows)))
        for step in range(len(first)):
            column, size = columns[step + 1], sizes[step + 1]
            for i in range(len(rows)):
                incidence[i] += alive[i] * first[step, i]
                alive[i] *= (1 - first[step, i]) * (1 - second[step, i])
                found[column, i] += size * incidence[i]
        _write(found, rows, out)


@compiled
def _write(found: Matrix, rows: Indices, out: Matrix) -> None:
    for i in range(len(rows)):
        for column in range(len(found)):
            out[rows[i], column] = found[column, i]


@compiled
def read_residuals(
    paths: Paths,
    hazards: Hazards,
    floors: Matrix,
    columns: Indices,
    sizes: Vector,
    out: Matrix,
) -> None:
    """Set `out` to a functional of each row's residual cumulative incidence.

    It is Aalen and Johansen's recursion, differentiated along the row's martingales over its chance of being
    observed. With complete follow-up it is 1{the event came by t} - F(t). It never divides by survival, which
    may be zero.
    """
    (arms, all_entered, all_reached, all_ends), n_steps = paths, floors.shape[1]
    scratch = np.zeros((6, n_steps + 1, _TEAM))
    for arm in range(len(floors)):
        for rows in _teams(np.flatnonzero(arms == arm)):
            first, second, seen, _ = _chances(hazards, rows, arm, scratch)
            entered, last, ends = all_entered[rows], all_reached[rows] - 1, all_ends[rows]
            alive, incidence = np.zeros(len(rows)), np.zeros(len(rows))
            found = np.zeros((out.shape[1], len(rows)))
            for step in range(n_steps):
                column, size, floor = columns[step + 1], sizes[step + 1], max(floors[arm, step], _TINY)
                for i in range(len(rows)):
                    own, other, chance, end = first[step, i], second[step, i], seen[step, i], ends[i]
                    either, leaves = own + other * (1 - own), step == last[i]
                    weight = 1 / (chance if chance > floor else floor)
                    weight = weight if (entered[i] <= step) & (step <= last[i]) else 0.0
                    incidence[i] += alive[i] * own + ((1.0 if leaves & (end == 1) else 0.0) - own) * weight
                    alive[i] -= alive[i] * either + ((1.0 if leaves & (end > 0) else 0.0) - either) * weight
                for i in range(len(rows)):
                    found[column, i] += size * incidence[i]
            _write(found, rows, out)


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
    scratch = np.zeros((6, n_steps + 1, _TEAM))
    people, lasting = np.zeros(len(arms)), np.ones(len(arms))
    for arm in range(len(floors)):
        for rows in _teams(np.flatnonzero(arms == arm)):
            first, second, seen, waiting = _chances(hazards, rows, arm, scratch)
            alive, at_entry, lasts, count = np.ones(_TEAM), np.ones(_TEAM), np.ones(_TEAM), np.zeros(_TEAM)
            for step in range(n_steps):
                for i, row in enumerate(rows):
                    before = alive[i]
                    alive[i] = max(before * (1 - first[step, i]) * (1 - second[step, i]), least_survival)
                    lasts[i] -= (before - alive[i]) * waiting[step, i]
                    if step < entered[row]:
                        at_entry[i] = alive[i]
                    elif step < reached[row]:
                        surprise = (ends[row] > 0 and step == reached[row] - 1) - (1 - alive[i] / before)
                        chance = max(seen[step, i], floors[arm, step], _TINY)
                        count[i] += surprise * waiting[step, i] / (alive[i] * chance)
            for i, row in enumerate(rows):
                people[row], lasting[row] = count[i] + 1 / at_entry[i], lasts[i]
    return people, lasting


@compiled
def read_unseen(arm: int, hazards: Hazards, floors: Matrix) -> Vector:
    """Each row's chance, in one arm, of an event or of the horizon while it would hardly ever be observed."""
    n_steps, unseen = floors.shape[1], np.zeros((len(hazards[0][0]), 1))
    scratch = np.zeros((6, n_steps + 1, _TEAM))
    for rows in _teams(np.arange(len(unseen))):
        first, second, seen, _ = _chances(hazards, rows, arm, scratch)
        alive, found = np.ones(len(rows)), np.zeros((1, len(rows)))
        for step in range(n_steps):
            floor, goes_on = floors[arm, step], 1.0 * (step < n_steps - 1)
            for i in range(len(rows)):
                before = alive[i]
                alive[i] = after = before * (1 - first[step, i]) * (1 - second[step, i])
                found[0, i] += before - goes_on * after if seen[step, i] < floor else 0.0
        _write(found, rows, unseen)
    return unseen[:, 0]


@compiled
def read_extrapolated(
    arm: int, hazards: Hazards, floors: Matrix, columns: Indices, sizes: Vector, out: Matrix
) -> None:
    """Set `out` to the slope of a functional of each row's incidence, in the log of its unseen hazard.

    A step is unseen as far as the floor keeps the residuals from correcting it.
    """
    n_steps = floors.shape[1]
    scratch = np.zeros((6, n_steps + 1, _TEAM))
    for rows in _teams(np.arange(len(out))):
        first, second, seen, _ = _chances(hazards, rows, arm, scratch)
        alive, fewer, incidence = np.ones(len(rows)), np.zeros(len(rows)), np.zeros(len(rows))
        found = np.zeros((out.shape[1], len(rows)))
        for step in range(n_steps):
            column, size, floor = columns[step + 1], sizes[step + 1], max(floors[arm, step], _TINY)
            for i in range(len(rows)):
                own, spared = first[step, i], 1 - second[step, i]
                further = alive[i] * own * (1 - own) * max(1 - seen[step, i] / floor, 0.0)
                incidence[i] += further - fewer[i] * own
                fewer[i] = (fewer[i] * (1 - own) + further) * spared
                alive[i] *= (1 - own) * spared
                found[column, i] += size * incidence[i]
        _write(found, rows, out)


@compiled
def read_multiples(paths: Paths, losses: OwnHazard, entries: OwnHazard, floors: Matrix) -> Vector:
    """Weights that undo late entry with no model of the events.

    A row with an event also stands for those like it who had theirs at that time, and were yet to enter.
    """
    (arms, _, reached, ends), n_steps = paths, floors.shape[1]
    scratch, lost, multiples = (
        np.zeros((3, n_steps, _TEAM)),
        np.zeros((n_steps + 1, _TEAM)),
        np.ones(len(arms)),
    )
    seen, waiting, joined = scratch[0], scratch[1], scratch[2]
    for arm in range(len(floors)):
        for rows in _teams(np.flatnonzero((arms == arm) & (ends > 0))):
            _fill(losses, rows, arm, lost)
            _fill(entries, rows, arm, joined)
            follow(lost, joined, seen, waiting)
            for i, row in enumerate(rows):
                step = reached[row] - 1
                multiples[row] = 1 + waiting[step, i] / max(seen[step, i], floors[arm, step], _TINY)
    return multiples
