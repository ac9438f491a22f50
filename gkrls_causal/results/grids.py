"""The grid of a set of estimates: its columns' names, and finding rows by their values in it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from math import isclose
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Matrix
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.options import check_number, listing
from gkrls_causal.results.summary import format_point

Grid: TypeAlias = Mapping[str, Sequence[Label]]
Weights: TypeAlias = Label | ArrayLike | Mapping[str, float] | Mapping[int, float] | Mapping[float, float]
"""A contrast: a term, position or grid value, a mapping from these to weights, or a weight for each term."""

CLASS = "outcome"
"""The grid variable that holds an outcome's classes."""


class Held(list[Label]):
    """The values at which a covariate was held, which are no classes whatever the covariate is called."""


def holds_classes(grid: Grid, name: str) -> bool:
    return name == CLASS and not isinstance(grid[name], Held)


def like(old: Sequence[Label], values: Iterable[Label]) -> list[Label]:
    """Other values for the same grid variable."""
    return Held(values) if isinstance(old, Held) else list(values)


def free_name(name: str, taken: Collection[str], others: Collection[str]) -> str:
    """A grid variable's column: its name, or if that is `taken`, one that none of the `others` has either."""
    column = name
    while column in taken or (column != name and column in others):
        column = f"at_{column}"
    return column


def numeric_variables(grid: Grid) -> list[str]:
    return [name for name, values in grid.items() if all(map(_is_number, values))]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def rows_of(grid: Grid, rows: Sequence[int]) -> dict[str, Sequence[Label]]:
    return {name: like(values, (values[row] for row in rows)) for name, values in grid.items()}


def name_positions(grid: Grid, positions: Sequence[int]) -> list[Finding]:
    """A note on what positions stood for, unless they could have been meant as values."""
    notes = []
    for name in numeric_variables(grid) if positions else ():
        values = grid[name]
        found = [values[position] for position in positions]
        if found == list(positions) or (len(set(found)) == 1 and len(positions) > 1):
            continue
        meaning = (
            f"positions, at which {name} is {', '.join(map(format_point, found[:8]))}. To give values of "
            f"{name}, pass along={name!r}."
        )
        is_curve, (low, high) = len(set(values)) > 2, np.sort(np.array(values, float))[[0, -1]]
        if all(x in values or (is_curve and max(low, 0) <= x <= high) for x in positions):
            raise InputError(
                f"The numbers {listing(positions)} could be values of {name}, or {meaning} To give "
                f"positions, pass the terms' names, as in result.labels[{positions[0]}]."
            )
        message = f"The numbers {listing(positions)} were taken as {meaning}"
        notes.append(note("Note", "contrast_positions", message, variable=name, positions=positions))
    return notes


def weights_along(
    terms: Sequence[str], grid: Grid, along: object, weights: Weights, other: Weights | None
) -> tuple[Matrix, list[int]]:
    """The weights of a contrast between values of `along` on each curve, and each curve's first row."""
    if not isinstance(along, str) or along not in grid:
        known = f"The grid's variables are {listing(grid)}." if grid else "These estimates have no grid."
        raise InputError(f"along={along!r} is not a grid variable. {known}")
    pairs = [
        (value, sign * check_number("A contrast's weight", weight, -np.inf))
        for sign, given in ((1, weights), (-1, other))
        if given is not None
        for value, weight in (given.items() if isinstance(given, Mapping) else [(given, 1)])
    ]
    curves: dict[tuple[Label, ...], list[int]] = {}
    for row, key in enumerate(zip(terms, *(x for name, x in grid.items() if name != along), strict=True)):
        curves.setdefault(key, []).append(row)
    matrix = np.zeros((len(curves), len(terms)))
    for contrast, rows in zip(matrix, curves.values(), strict=True):
        for value, weight in pairs:
            contrast[rows[_position(value, [grid[along][row] for row in rows], along)]] += weight
    return matrix, [rows[0] for rows in curves.values()]


def _position(value: object, values: Sequence[Label], name: str) -> int:
    """Numbers match as they are printed, since a grid's steps are seldom exact."""
    if np.ndim(np.array(value, object)) == 0 and value in values:
        return values.index(value)
    if _is_number(value) and all(map(_is_number, values)):
        numbers, wanted = np.array(values, float), np.array(value, float)
        nearest = int(np.argmin(np.abs(numbers - wanted)))
        if isclose(numbers[nearest], wanted, rel_tol=1e-9, abs_tol=1e-12 * float(np.ptp(numbers))):
            return nearest
    shown = ", ".join(map(format_point, values[:20])) + (", ..." if len(values) > 20 else "")
    raise InputError(
        f"{name} has no value {value!r} in these estimates, only {shown}. Ask for it when you make them, "
        "with at= or doses=."
    )
