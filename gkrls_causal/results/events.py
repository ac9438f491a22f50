"""An event study: effects before and after adoption."""

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Axes
from gkrls_causal.results import canvas
from gkrls_causal.results.plots import Plotted


def draw_events(study: Plotted, band: tuple[ArrayLike, ArrayLike], ax: Axes | None) -> Axes:
    """Points with thick pointwise intervals, inside the thin ones of the simultaneous `band`."""
    low, high = (np.atleast_1d(end) for end in band)
    table, ax = study.tidy().assign(low=low, high=high), canvas.axes(ax)
    handles, names = [], []
    for number, (name, part) in enumerate(
        (("Before", table.event_time < 0), ("After", table.event_time >= 0))
    ):
        if part.any():
            rows, (colour, _, marker) = table[part], canvas.style(number)
            x = rows.event_time.to_numpy()
            ax.vlines(x, rows.low, rows.high, color=colour, linewidth=0.9)
            ax.vlines(x, rows.conf_low, rows.conf_high, color=colour, linewidth=3, alpha=0.55)
            handles += ax.plot(x, rows.estimate.to_numpy(), color=colour, marker=marker, markersize=5, ls="")
            names.append(f"{name} adoption")
    ax.axhline(0, **canvas.GUIDE)
    canvas.whole_ticks(ax, table.event_time)
    canvas.legend(ax, handles, names, "above")
    intervals = f"{100 * study.level:g}%: thick pointwise, thin simultaneous"
    canvas.label(ax, f"Time since adoption\n({intervals})", study.title.removesuffix(", by event time"))
    return ax
