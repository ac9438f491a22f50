"""What all plots share: axes, styles and literal text. Nothing here changes matplotlib's settings."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from gkrls_causal.exceptions import InputTypeError
from gkrls_causal.results.summary import escape_latex

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
"""For lines that are not data."""

CURVE = "curve"
"""The id of every curve of estimates, so that one drawn later on the same axes can take the next style."""

# Okabe and Ito's colours. Dashes and markers change with them, so that grey print loses nothing.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00")
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (5, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = "os^DvPX<>*ph"
_PLACES: dict[str, dict[str, object]] = {
    "inside": {"loc": "best"},
    "beside": {"loc": "upper left", "bbox_to_anchor": (1, 1)},
    "above": {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "borderaxespad": 0.2},
}

N_COLOURS = len(_COLOURS)
N_STYLES = len(_MARKERS)


class Style(NamedTuple):
    colour: str
    dashes: str | tuple[float, tuple[float, ...]]
    marker: str


def style(number: int) -> Style:
    return Style(_COLOURS[number % N_COLOURS], _DASHES[number % N_COLOURS], _MARKERS[number % N_STYLES])


def axes(ax: "Axes | None", height: float = 3.6) -> "Axes":
    """The axes given, or those of a new figure as wide as a page's text."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib, from the `plot` extra: pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.0, height), layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise InputTypeError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}.")
    return ax


def row_axes(ax: "Axes | None", names: Sequence[str], marks_per_row: int = 1) -> "Axes":
    """Axes with a named row at each of 0, 1, ..., from the top down."""
    labels = [literal(name, width=32) for name in names]
    lines = max(label.count("\n") + 1 for label in labels)
    ax = axes(ax, height=1.2 + len(names) * (0.1 + 0.14 * max(marks_per_row, lines)))
    ax.set_yticks(range(len(names)), labels)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return ax


def literal(name: object, width: int = 60) -> str:
    """Wrapped text that matplotlib draws as it is, and never as mathematics."""
    settings = _settings()
    wrap = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False).wrap
    lines = [line for part in str(name).splitlines() for line in wrap(part)]
    if settings.get("text.usetex"):
        return "\n".join(map(escape_latex, lines))
    text = "\n".join(lines)
    return text.replace("$", r"\$") if settings.get("text.parse_math") else text


def _settings() -> Any:
    try:
        from matplotlib import rcParams
    except ImportError:
        return {}  # `axes` will say what to install.
    return rcParams


def label(ax: "Axes", x: object = None, y: object = None) -> None:
    """Name the axes, in lines about as long as each has room for."""
    width, height = (pixels / ax.figure.dpi for pixels in ax.get_window_extent().size)
    if x is not None:
        ax.set_xlabel(literal(x, max(24, int(12 * width))))
    if y is not None:
        ax.set_ylabel(literal(y, max(24, int(14 * height))))


def legend(ax: "Axes", handles: Sequence["Artist"], names: Sequence[object], place: str = "inside") -> None:
    """A legend "inside" the axes where it hides least, or "beside" or "above" them."""
    options: dict[str, Any] = _PLACES[place] | {"frameon": False, "fontsize": "small", "handlelength": 2.8}
    # Named afterwards, since matplotlib 3.9 leaves out a name that starts with an underscore.
    box = ax.legend(handles, ["name"] * len(names), **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(literal(name, width=40))


def mark(ax: "Axes", values: Mapping[str, float], *, vertical: bool) -> None:
    """Dashed lines across the axes, each named at its end, outside the data."""
    for name, value in values.items():
        (ax.axvline if vertical else ax.axhline)(value, linestyle=(0, (4, 3)), **GUIDE)
        place: dict[str, Any] = (
            {"xy": (value, 1), "xycoords": ("data", "axes fraction"), "xytext": (0, 3), "ha": "center"}
            if vertical
            else {"xy": (1, value), "xycoords": ("axes fraction", "data"), "xytext": (3, 0), "va": "center"}
        )
        ax.annotate(literal(name, 24), textcoords="offset points", fontsize="small", color="0.25", **place)


def log_scale(ax: "Axes", which: str) -> None:
    """A logarithmic axis with plain numbers, at 1, 2 and 5 times each power of ten if there is room."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_data_interval()
    # Below a factor of five the scales hardly differ, and there may be no such tick.
    if 0 < 5 * low < high:
        ax.set(**{f"{which}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
        axis.set_major_formatter("{x:,.10g}")
        axis.set_minor_formatter(NullFormatter())


def ratio_scale(ax: "Axes", which: str) -> None:
    """A logarithmic axis however short its range, so that a ratio and its inverse are equally far from 1."""
    from matplotlib.ticker import AutoLocator, NullLocator

    axis = ax.xaxis if which == "x" else ax.yaxis
    ax.set(**{f"{which}scale": "log"})
    axis.set_major_locator(AutoLocator())
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_locator(NullLocator())
    log_scale(ax, which)


def logit_scale(ax: "Axes", low: float, high: float) -> None:
    """A horizontal axis of probabilities that spreads out both ends, with plain numbers."""
    ax.set_xscale("logit")
    for small in ((1e-4, 1e-3, 0.01, 0.1), [m * 10.0**-k for k in (4, 3, 2, 1) for m in (1, 2, 5)][:-1]):
        ticks = [x for x in sorted({*small, 0.5, *(1 - x for x in small)}) if low <= x <= high]
        if len(ticks) > 3:
            break
    ticks = ticks if len(ticks) > 1 else [low, high]
    ax.set_xticks(ticks, [f"{x:.4g}" for x in ticks])
    ax.set_xticks([], minor=True)
    ax.set_xlim(low, high)


def whole_ticks(ax: "Axes", values: Sequence[float]) -> None:
    """No ticks between whole numbers on the horizontal axis, if the values are all whole."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=all(x % 1 == 0 for x in values)))
