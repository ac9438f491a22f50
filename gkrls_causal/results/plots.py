"""Estimates as curves with bands, or as points with intervals."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Axes
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding
from gkrls_causal.results import canvas
from gkrls_causal.results.grids import Grid, holds_classes, numeric_variables
from gkrls_causal.results.summary import format_point

_MOST_ROWS = 200


class Plotted(Protocol):
    """What a figure needs from a set of estimates."""

    @property
    def title(self) -> str: ...
    @property
    def terms(self) -> Sequence[str]: ...
    @property
    def findings(self) -> Sequence[Finding]: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def level(self) -> float: ...
    @property
    def null(self) -> float: ...
    def tidy(self) -> pd.DataFrame: ...


def plot_estimates(result: Plotted, ax: Axes | None = None) -> Axes:
    """Curves over the numeric grid variable with the most values, if there is one, and otherwise points."""
    note = baselines([result])
    return draw(result.tidy(), result.grid, quantity(result), result.level, result.null, ax, note=note)


def baselines(results: Sequence[Plotted]) -> str:
    """The notes that name baselines, without which a level's effect cannot be read."""
    return " ".join(
        dict.fromkeys(x.message for each in results for x in each.findings if x.code == "baseline")
    )


def quantity(result: Plotted) -> str:
    """What the estimates are, for an axis. Over a grid, a term that all share is named nowhere else."""
    term, *others = set(result.terms)
    is_named = others or not result.grid or re.search(rf"(?<!\w){re.escape(term)}s?(?!\w)", result.title)
    return result.title if is_named else f"{result.title}: {term}"


def draw(
    table: pd.DataFrame,
    grid: Grid,
    title: str,
    level: float,
    null: float,
    ax: Axes | None,
    *,
    methods: Sequence[str] | None = None,
    along: str | None = None,
    as_curves: bool = True,
    note: str = "",
) -> Axes:
    """Draw a tidy table. `grid` maps variables to a value for each row, and `methods` names each row's.

    `along` is the grid variable to put on the axis: as numbers if `as_curves`, and otherwise as named rows.
    """
    factors = [list(table["term"]), *([] if methods is None else [list(methods)])]
    named = {name: [f"{name} = {format_point(x)}" for x in values] for name, values in grid.items()}
    axis = _axis(grid) if along is None else along
    others = [*factors, *(x for name, x in named.items() if name != axis)]
    if axis is not None and as_curves:
        series = _joined(others, len(table))
        if pd.Series(series).value_counts().min() > 1:
            ax = _curves(table.assign(x=np.array(grid[axis], float), series=series), ax)
            canvas.label(ax, axis, f"{title}\n({100 * level:g}% pointwise band)\n{note}")
            _mark_null(ax.axhline, table, null, reach=0.2)
            return ax
    ordered = [*factors, *named.values()] if along is None else [named[along], *others]
    varying = [each for each in ordered if len(set(each)) > 1] or ordered[:1]
    rows, series = varying[0], _joined(varying[1:], len(table))
    is_crossed = len(set(series)) <= canvas.N_COLOURS and len(set(rows)) < len(table)
    if not is_crossed and len(varying) > 1:
        rows, series = _joined(varying, len(table)), [""] * len(table)
    ax = _points(table.assign(row=rows, series=series), ax)
    canvas.label(ax, f"{title}, with {100 * level:g}% interval\n{note}")
    _mark_null(ax.axvline, table, null, reach=2)
    return ax


def _axis(grid: Grid) -> str | None:
    # Classes are no axis, even if they are numbers.
    sizes = {name: len(set(grid[name])) for name in numeric_variables(grid) if not holds_classes(grid, name)}
    return max((name for name in sizes if sizes[name] > 2), key=sizes.__getitem__, default=None)


def _joined(factors: Sequence[Sequence[str]], size: int) -> list[str]:
    varying = [each for each in factors if len(set(each)) > 1]
    return [", ".join(each[row] for each in varying) for row in range(size)]


def _curves(table: pd.DataFrame, ax: Axes | None) -> Axes:
    groups = table.groupby("series", sort=False)
    if len(groups) > canvas.N_STYLES:
        raise InputError(
            f"These estimates make {len(groups):,} curves, and at most {canvas.N_STYLES} can be told apart. "
            "Ask for fewer terms or grid values, or draw two numeric variables with plots.surface."
        )
    ax = canvas.axes(ax)
    earlier = sum(line.get_gid() == canvas.CURVE for line in ax.lines)
    handles = []
    for number, (_, curve) in enumerate(groups, earlier):
        curve, (colour, dashes, marker) = curve.sort_values("x"), canvas.style(number)
        ax.fill_between(curve.x, curve.conf_low, curve.conf_high, color=colour, alpha=0.18, lw=0)
        line: dict[str, Any] = {"color": colour, "linestyle": dashes, "gid": canvas.CURVE}
        if len(curve) < 8 or earlier + len(groups) > canvas.N_COLOURS:
            line |= {"marker": marker, "markersize": 4, "markevery": max(1, len(curve) // 6)}
        handles += ax.plot(curve.x.to_numpy(), curve.estimate.to_numpy(), **line)
    if len(groups) > 1:
        canvas.legend(ax, handles, list(table.series.unique()), "beside" if len(groups) > 3 else "inside")
    ax.margins(x=0.01)
    return ax


def _points(table: pd.DataFrame, ax: Axes | None) -> Axes:
    position, names = pd.factorize(table.row)
    if len(names) > _MOST_ROWS:
        raise InputError(f"{len(names):,} rows are too many to read. Plot at most {_MOST_ROWS} at a time.")
    groups = table.assign(y=position).groupby("series", sort=False)
    ax = canvas.row_axes(ax, list(names), len(groups))
    handles = []
    for number, (_, points) in enumerate(groups):
        colour, _, marker = canvas.style(number)
        y = points.y.to_numpy() + 0.7 * (number - (len(groups) - 1) / 2) / len(groups)
        ax.hlines(y, points.conf_low, points.conf_high, color=colour, linewidth=1.5)
        handles += ax.plot(points.estimate.to_numpy(), y, color=colour, marker=marker, markersize=5, ls="")
    if len(groups) > 1:
        canvas.legend(ax, handles, list(table.series.unique()), "beside")
    return ax


def _mark_null(line: Callable[..., object], table: pd.DataFrame, null: float, reach: float) -> None:
    """Unless it is so far from the intervals, in multiples of their span, that it would squash them."""
    low, high = table.conf_low.min(), table.conf_high.max()
    if low - reach * (high - low) <= null <= high + reach * (high - low):
        line(null, **canvas.GUIDE)
