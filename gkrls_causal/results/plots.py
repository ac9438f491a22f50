"""How results draw themselves: estimates as curves or points, event studies, survival curves and jumps."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Matrix
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding
from gkrls_causal.inputs.options import check_flag
from gkrls_causal.results import canvas
from gkrls_causal.results.grids import Grid, holds_classes, numeric_variables
from gkrls_causal.results.summary import format_point

_MOST_ROWS = 200
_FEW_POINTS = 8
_WIDEST_RATIO = 100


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
            if null == 1:
                canvas.ratio_scale(ax, "y")
            return ax
    ordered = [*factors, *named.values()] if along is None else [named[along], *others]
    varying = [each for each in ordered if len(set(each)) > 1] or ordered[:1]
    rows, series = varying[0], _joined(varying[1:], len(table))
    is_crossed = len(set(series)) <= canvas.N_COLOURS and len(set(rows)) < len(table)
    if not is_crossed and len(varying) > 1:
        rows, series = _joined(varying, len(table)), [""] * len(table)
    ax = _points(table.assign(row=rows, series=series), ax, are_ratios=null == 1)
    canvas.label(ax, f"{title}, with {100 * level:g}% interval\n{note}")
    _mark_null(ax.axvline, table, null, reach=2)
    if null == 1:
        canvas.ratio_scale(ax, "x")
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
        if len(curve) < _FEW_POINTS or earlier + len(groups) > canvas.N_COLOURS:
            line |= {"marker": marker, "markersize": 4, "markevery": max(1, len(curve) // 6)}
        handles += ax.plot(curve.x.to_numpy(), curve.estimate.to_numpy(), **line)
    if len(groups) > 1:
        canvas.legend(ax, handles, list(table.series.unique()), "beside" if len(groups) > 3 else "inside")
    ax.margins(x=0.01)
    return ax


def _points(table: pd.DataFrame, ax: Axes | None, are_ratios: bool) -> Axes:
    position, names = pd.factorize(table.row)
    if len(names) > _MOST_ROWS:
        raise InputError(f"{len(names):,} rows are too many to read. Plot at most {_MOST_ROWS} at a time.")
    ends = table[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    # An interval without an end, or with none to speak of, runs off the edge of the axes.
    if are_ratios:
        edges = np.nanmin(ends[:, 0]) / _WIDEST_RATIO, np.nanmax(ends[:, 0]) * _WIDEST_RATIO
        unbounded = bool(((ends < edges[0]) | (ends > edges[1])).any())
    elif unbounded := bool(np.isinf(ends).any()):
        finite = np.append(ends[np.isfinite(ends)], ends[:, 0] + np.outer([-2, 2], table.std_error))
        finite = finite[np.isfinite(finite)]
        edges = np.nanmin(finite) - np.ptp(finite) / 2, np.nanmax(finite) + np.ptp(finite) / 2
    if unbounded:
        table = table.assign(conf_low=table.conf_low.clip(*edges), conf_high=table.conf_high.clip(*edges))
    groups = table.assign(y=position).groupby("series", sort=False)
    ax = canvas.row_axes(ax, list(names), len(groups))
    handles = []
    for number, (_, points) in enumerate(groups):
        colour, _, marker = canvas.style(number)
        y = points.y.to_numpy() + 0.7 * (number - (len(groups) - 1) / 2) / len(groups)
        ax.hlines(y, points.conf_low, points.conf_high, color=colour, linewidth=1.5)
        handles += ax.plot(points.estimate.to_numpy(), y, color=colour, marker=marker, markersize=5, ls="")
    if unbounded:
        ax.set_xlim(*edges)
    if len(groups) > 1:
        canvas.legend(ax, handles, list(table.series.unique()), "beside")
    return ax


def _mark_null(line: Callable[..., object], table: pd.DataFrame, null: float, reach: float) -> None:
    """Unless it is so far from the intervals, in multiples of their span, that it would squash them."""
    low, high = table.conf_low.min(), table.conf_high.max()
    # On a log axis 1 is never far.
    if null == 1 or low - reach * (high - low) <= null <= high + reach * (high - low):
        line(null, **canvas.GUIDE)


def draw_events(study: Plotted, ax: Axes | None, level: float, limits: Matrix) -> Axes:
    """Points with thick pointwise intervals, inside the thin ones of the simultaneous band.

    The rows of `limits` are the ends of the first, and then of the second.
    """
    ends = dict(zip(("conf_low", "conf_high", "low", "high"), limits, strict=True))
    table, ax = study.tidy().assign(**ends), canvas.axes(ax)
    handles, names = [], []
    sides = {"Before": table.event_time < 0, "After": table.event_time >= 0}
    for number, (name, part) in enumerate(sides.items()):
        if part.any():
            rows, (colour, _, marker) = table[part], canvas.style(number)
            x = rows.event_time.to_numpy()
            ax.vlines(x, rows.low, rows.high, color=colour, linewidth=0.9)
            ax.vlines(x, rows.conf_low, rows.conf_high, color=colour, linewidth=3, alpha=0.55)
            handles += ax.plot(x, rows.estimate.to_numpy(), color=colour, marker=marker, markersize=5, ls="")
            names.append(f"{name} adoption")
    ax.axhline(0, **canvas.GUIDE)
    said = {finding.code: finding.values for finding in study.findings}
    reference = said.get("event_time", {}).get("reference", [])
    if zeros := [x for x in reference if x not in set(table.event_time)]:
        hollow: dict[str, Any] = {"color": canvas.style(0).colour, "markerfacecolor": "white", "zorder": 3}
        handles += ax.plot(zeros, np.zeros(len(zeros)), marker="o", markersize=6, ls="", **hollow)
        names.append("Reference period")
    elif reference:
        # It has an estimate of its own, which is the change from the period before.
        lines = [ax.axvline(x, linestyle=(0, (4, 3)), **canvas.GUIDE) for x in reference]
        handles.append(lines[0])
        names.append("Reference for later periods")
    canvas.whole_ticks(ax, table.event_time)
    signs = {"bin_of_earlier_times": "≤", "bin_of_later_times": "≥"}
    if bins := {said[code]["time"]: sign for code, sign in signs.items() if code in said}:
        first, last = table.event_time.min(), table.event_time.max()
        room = (last - first) / 15
        ticks = sorted({first, last, *(x for x in ax.get_xticks() if first + room < x < last - room)})
        ax.set_xticks(
            ticks, [canvas.literal(f"{bins.get(x, '')}{x:g}".replace("-", "\N{MINUS SIGN}")) for x in ticks]
        )
    canvas.legend(ax, handles, names, "above")
    intervals = f"{100 * level:g}%: thick pointwise, thin simultaneous"
    canvas.label(ax, f"Time since adoption\n({intervals})", study.title.removesuffix(", by event time"))
    return ax


def draw_quantiles(effects: Plotted, ax: Axes | None) -> Axes:
    """The table of `effects` has the columns quantile, band_low and band_high."""
    table, ax, handles = effects.tidy(), canvas.axes(ax), []
    ends = table[["band_low", "band_high", "conf_low", "conf_high"]].to_numpy()
    finite = np.r_[0, table.estimate, ends[np.isfinite(ends)]]
    room = 0.08 * (np.ptp(finite) or 1.0)
    edges, groups = (finite.min() - room, finite.max() + room), table.groupby("term", sort=False)
    for number, (_, curve) in enumerate(groups):
        colour, dashes, marker = canvas.style(number)
        curve = curve.sort_values("quantile")
        # An interval without an end runs off the edge of the axes.
        x, y, limits = (
            curve["quantile"].to_numpy(),
            curve.estimate.to_numpy(),
            ends[curve.index].clip(*edges).T,
        )
        if len(x) < _FEW_POINTS:
            x, dashes = x + 0.012 * (number - (len(groups) - 1) / 2), ""
            ax.vlines(x, *limits[:2], color=colour, linewidth=1, alpha=0.4)
            ax.vlines(x, *limits[2:], color=colour, linewidth=3, alpha=0.6)
        else:
            ax.fill_between(x, *limits[:2], color=colour, alpha=0.1, lw=0)
            ax.fill_between(x, *limits[2:], color=colour, alpha=0.18, lw=0)
        handles += ax.plot(x, y, color=colour, linestyle=dashes, marker=marker, markersize=4)
    ax.axhline(0, **canvas.GUIDE)
    if np.isinf(ends).any():
        ax.set_ylim(*edges)
    if len(handles) > 1:
        canvas.legend(ax, handles, list(table.term.unique()), "beside")
    intervals = f"{100 * effects.level:g}%: dark pointwise, pale simultaneous"
    canvas.label(ax, f"Quantile\n({intervals})", effects.title)
    return ax


def draw_departures(table: pd.DataFrame, breakdown: float, level: float, title: str, ax: Axes | None) -> Axes:
    """For each multiple, the estimated bounds inside their interval."""
    ax, colour, x = canvas.axes(ax), canvas.style(0).colour, table.multiple.to_numpy()
    outer = ax.vlines(x, table.conf_low, table.conf_high, color=colour, linewidth=1.2)
    inner = ax.vlines(x, table.lower, table.upper, color=colour, linewidth=5, alpha=0.55)
    ax.plot(x, ((table.lower + table.upper) / 2).to_numpy(), color=colour, marker="o", markersize=5, ls="")
    ax.axhline(0, **canvas.GUIDE)
    handles, names = [outer, inner], [f"{100 * level:g}% interval", "Estimated bounds"]
    # One that is far beyond the multiples would squash them.
    if 0 < breakdown <= 3 * max(x.max(), 1):
        ours: list[Any] = [ax.axvline(breakdown, color=canvas.style(1).colour, linestyle="--", linewidth=1.2)]
        handles, names = handles + ours, [*names, f"Breakdown value: {breakdown:.3g}"]
    canvas.legend(ax, handles, names, "above")
    canvas.label(ax, "Departure from parallel trends, as a multiple of the largest before adoption", title)
    return ax


def draw_lifetimes(
    curves: Plotted, ax: Axes | None, is_difference: bool, start: tuple[float, float], at_risk: pd.DataFrame
) -> Axes:
    """The table of `curves` has the columns time, band_low and band_high. They begin at the point `start`."""
    table, ax = curves.tidy(), canvas.axes(ax, height=3.8 + 0.17 * len(at_risk))
    earlier, handles = sum(line.get_gid() == canvas.CURVE for line in ax.lines), []
    for number, (_, curve) in enumerate(table.groupby("term", sort=False), earlier):
        colour, dashes, marker = canvas.style(number)
        x, y = curve.time.to_numpy(), curve.estimate.to_numpy()
        if len(x) < _FEW_POINTS:
            # Lines between so few times would be mostly invention.
            ax.vlines(x, curve.band_low, curve.band_high, color=colour, linewidth=1, alpha=0.4)
            ax.vlines(x, curve.conf_low, curve.conf_high, color=colour, linewidth=3, alpha=0.6)
            handles += ax.plot(x, y, color=colour, marker=marker, markersize=5, ls="", gid=canvas.CURVE)
        else:
            lines = curve[["time", "estimate", "band_low", "band_high", "conf_low", "conf_high"]].to_numpy()
            if 0 < x[0] - start[0] <= 1.5 * (x[1] - x[0]):
                lines = np.vstack([[start[0], *[start[1]] * 5], lines])
            x, y, *ends = lines.T
            ax.fill_between(x, ends[0], ends[1], color=colour, alpha=0.1, lw=0)
            ax.fill_between(x, ends[2], ends[3], color=colour, alpha=0.18, lw=0)
            handles += ax.plot(x, y, color=colour, linestyle=dashes, gid=canvas.CURVE)
    if is_difference:
        ax.axhline(0, **canvas.GUIDE)
    if len(handles) > 1:
        canvas.legend(ax, handles, list(table.term.unique()), "beside" if len(handles) > 4 else "inside")
    ax.set_xticks(at_risk.columns)
    ax.set_xlim(left=min(start[0], table.time.min()))
    intervals = f"{100 * curves.level:g}%: dark pointwise, pale simultaneous"
    canvas.label(ax, f"Time\n({intervals})", textwrap.fill(curves.title, 36))
    _write_at_risk(ax, at_risk, None if is_difference else earlier)
    return ax


def _write_at_risk(ax: Axes, at_risk: pd.DataFrame, first_style: int | None) -> None:
    """A line for each arm beneath the axis's label, and beneath the lines of any earlier curves."""

    def write(text: str, x: float, system: str, line: int, shift: float = 0, **options: Any) -> None:
        place: dict[str, Any] = {"xycoords": (system, ax.xaxis.label), "xytext": (shift, -4 - 12 * line)}
        place |= {"textcoords": "offset points", "va": "top", "size": "small", "annotation_clip": False}
        ax.annotate(text, (x, 0), **place, **options)

    if not (n_lines := sum(text.get_gid() == "arm at risk" for text in ax.texts)):
        write("At risk", 0, "axes fraction", 0, -22, ha="right", weight="bold")
    for number, (name, counts) in enumerate(at_risk.iterrows()):
        colour = "0.15" if first_style is None else canvas.style(first_style + number).colour
        line, label = 1 + n_lines + number, canvas.literal(textwrap.shorten(str(name), 32, placeholder="..."))
        write(label, 0, "axes fraction", line, -22, ha="right", color=colour, gid="arm at risk")
        for time, count in zip(at_risk.columns, counts, strict=True):
            write(f"{count:,}", time, "data", line, ha="center", color=colour)


def draw_discontinuity(
    _: Plotted,
    ax: Axes | None,
    score: str,
    cutoff: float,
    jumps: Sequence[Mapping[str, Any]],
    treatment: bool = False,
) -> Axes:
    """`jumps` has the outcome's and then any treatment's: a title, and each side's bins and line."""
    if check_flag("treatment", treatment) and len(jumps) < 2:
        raise InputError(
            "This design is sharp, so it has no first stage. Pass the treatment to dml_rdd as d=."
        )
    ax, jump = canvas.axes(ax), jumps[int(treatment)]
    for bins, line in zip(jump["bins"], jump["lines"], strict=True):
        ax.plot(*bins, "o", color="0.45", markersize=3.5)
        ax.plot(*line, color=canvas.style(0).colour, linewidth=2)
    ax.locator_params(axis="x", nbins=6)
    canvas.mark(ax, {"cutoff": cutoff}, vertical=True)
    canvas.label(ax, score, jump["title"])
    return ax


# Saved files hold these names and their functions' arguments, so neither may be renamed.
DRAWINGS: Mapping[str, Callable[..., Axes]] = {
    "estimates": plot_estimates,
    "events": draw_events,
    "quantiles": draw_quantiles,
    "lifetimes": draw_lifetimes,
    "discontinuity": draw_discontinuity,
}
