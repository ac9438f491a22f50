"""Drawing a policy tree. Each text is wrapped, and if need be shrunk, to fit a space of its own."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from gkrls_causal.annotations import Axes
from gkrls_causal.results import canvas

# In sizes of the font.
_LINE, _PADDING = 1.25, 0.4
# A word is broken anywhere only at this size, in points, or under it.
_SMALL_PRINT = 7


class Leaf(NamedTuple):
    """The conditions that lead to it, what it says, and the number of its style."""

    path: tuple[str, ...]
    text: str
    style: int


class _Branch(NamedTuple):
    """Places are counted in leaves. `room` is how many of them its words may span."""

    words: str
    level: int
    start: float
    end: float
    room: float


def draw_tree(leaves: Sequence[Leaf], ax: Axes | None) -> Axes:
    """The leaves come in order from left to right."""
    depth, n = max(len(leaf.path) for leaf in leaves), len(leaves)
    ax = canvas.axes(ax, height=1.2 + 1.2 * depth)
    ax.set(xlim=(-0.5, n - 0.5), ylim=(depth + 0.3, -0.3))
    ax.set_axis_off()
    # The width of a leaf and the height of a level, in points.
    width, height = (72 * x / ax.figure.dpi for x in ax.get_window_extent().size)
    width, height = width / n, height / (depth + 0.6)
    branches = list(_branches(list(enumerate(leaves)), 0))
    size, texts = _fitted([(x.words, x.room * width) for x in branches], 0.52 * height, 0.85)
    for x, text in zip(branches, texts, strict=True):
        fork, backing = x.level + 0.12, {"fc": "white", "ec": "none", "pad": 2}
        ax.plot([x.start, x.start, x.end, x.end], [x.level, fork, fork, x.level + 1], **canvas.GUIDE)
        ax.text(x.end, x.level + 0.42, text, ha="center", va="center", size=size, bbox=backing)
    size, texts = _fitted([(x.text, 0.95 * width) for x in leaves], 0.6 * height, 1.0)
    for place, (leaf, text) in enumerate(zip(leaves, texts, strict=True)):
        colour = canvas.style(leaf.style).colour
        box = {"boxstyle": f"round,pad={_PADDING}", "fc": "white", "ec": colour, "lw": 2}
        ax.text(place, len(leaf.path), text, ha="center", va="center", size=size, bbox=box)
    return ax


def _branches(leaves: Sequence[tuple[int, Leaf]], level: int) -> Iterator[_Branch]:
    """Those under the node above these numbered leaves. A node is at the middle of its leaves."""
    if len(leaves) > 1:
        for words, group in groupby(leaves, lambda x: x[1].path[level]):
            side = list(group)
            start, end = ((each[0][0] + each[-1][0]) / 2 for each in (leaves, side))
            yield _Branch(words, level, start, end, len(side))
            yield from _branches(side, level + 1)


def _fitted(texts: Sequence[tuple[str, float]], height: float, scale: float) -> tuple[float, list[str]]:
    """The largest font, up to `scale` times the usual, in which each text fits its width, and their lines."""
    from matplotlib import rcParams

    size = scale * rcParams["font.size"]
    while True:
        room = [(text, width / size - 2 * _PADDING) for text, width in texts]
        found = [[x for part in text.splitlines() for x in _lines(part, most, size)] for text, most in room]
        is_narrow = all(
            _width(x) <= most for lines, (_, most) in zip(found, room, strict=True) for x in lines
        )
        if size < 1 or (
            is_narrow and (max(map(len, found), default=0) * _LINE + 2 * _PADDING) * size <= height
        ):
            return size, ["\n".join(canvas.literal(x, len(x) + 1) for x in lines) for lines in found]
        size *= 0.93


def _lines(text: str, most: float, size: float) -> list[str]:
    """A word that is wider than `most` is broken after its dots and underscores, or else anywhere."""
    pieces = re.split(r"(?<= )", text)
    for places in (r"(?<=\D[._])", "") if size <= _SMALL_PRINT else (r"(?<=\D[._])",):
        pieces = [
            x for piece in pieces for x in (re.split(places, piece) if _width(piece) > most else [piece])
        ]
    lines = [""]
    for piece in pieces:
        if lines[-1] and _width(lines[-1] + piece) > most:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def _width(text: str) -> float:
    """In sizes of the font, with an allowance for the rounding of letters to whole pixels."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    return 1.06 * text_to_path.get_text_width_height_descent(text.strip(), FontProperties(size=1), False)[0]
