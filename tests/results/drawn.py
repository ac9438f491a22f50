"""Reading the data back out of a plot."""

import io
import re
from html import unescape

import matplotlib
import numpy as np
from numpy.testing import assert_allclose

from gkrls_causal import Estimates

HOSTILE = ["$a$ or $b$", "_x <b>y</b>", r"$\frac{$ & \$ 5%"]


def estimates(terms, **fields):
    size = len(terms)
    numbers = {"values": np.linspace(-1, 2, size) + 0.1, "covariance": np.diag(np.linspace(0.04, 0.25, size))}
    return Estimates(terms=tuple(terms), **(numbers | fields))


def curves(ax):
    return [line for line in ax.lines if line.get_gid() == "curve"]


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def guides(ax, *, vertical):
    """Where lines cross the whole axes."""
    across = ax.get_xaxis_transform("grid") if vertical else ax.get_yaxis_transform("grid")
    lines = [line for line in ax.lines if line.get_transform() is across and line.get_linestyle() != "None"]
    return [line.get_data()[not vertical][0] for line in lines]


def assert_curve(ax, number, x, table):
    assert_allclose(curves(ax)[number].get_xydata(), np.column_stack([x, table.estimate]), atol=1e-12)
    outline = ax.collections[number].get_paths()[0].vertices
    ends = [np.sort(outline[np.isclose(outline[:, 0], each), 1])[[0, -1]] for each in x]
    assert_allclose(ends, table[["conf_low", "conf_high"]], atol=1e-12)


def assert_points(ax, number, table, positions=None):
    x, y = ax.lines[number].get_data()
    segments = np.array(ax.collections[number].get_segments())
    assert_allclose(x, table.estimate)
    assert_allclose(segments[:, :, 0], table[["conf_low", "conf_high"]])
    assert_allclose(segments[:, 0, 1], y)
    assert_allclose(np.round(y), range(len(table)) if positions is None else positions)


def rendered_text(ax):
    """What a reader sees. Text that was taken for mathematics comes out in pieces, and is not found."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return " ".join(unescape(text) for text in re.findall(r"<text[^>]*>([^<]*)</text>", svg.getvalue()))
