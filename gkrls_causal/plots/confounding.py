"""Contours of how far a confounder that was left out could move an estimate."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd

from gkrls_causal.analyses.sensitivity import Sensitivity
from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.crossfit.result import A, DMLResult
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_number
from gkrls_causal.plots.arguments import require
from gkrls_causal.results import canvas

_STEPS = 40


@documented
def sensitivity(
    result: DMLResult[A] | Sensitivity,
    *,
    bound: Literal["estimate", "confidence"] = "estimate",
    benchmarks: Mapping[str, Mapping[str, float] | pd.Series] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Contours of the bound that moves towards the null, over a confounder's two strengths.

    Parameters
    ----------
    result : DMLResult or Sensitivity
        The result of `dml_plr`, `dml_ate` or `rlearner`, or of its ``sensitivity()``. Pass the last to set
        `rho`, `null`, `level` or `term`.
    bound : {"estimate", "confidence"}
        The bound on the effect, or its one-sided confidence limit.
    benchmarks : mapping, optional
        Confounders to mark, by name: each a result of `benchmark`, or a dict of `cf_y` and `cf_d`.
    $ax

    Returns
    -------
    Axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_plr, plots
    >>> ax = plots.sensitivity(dml_plr(y, d, X))
    """
    require(
        "result", result, DMLResult | Sensitivity, "a result of dml_plr, dml_ate, rlearner or sensitivity"
    )
    found = result if isinstance(result, Sensitivity) else result.sensitivity()
    is_limit = check_choice("bound", bound, ("estimate", "confidence")) == "confidence"
    if found.rho == 0:
        raise InputError("With rho=0 no confounder moves the estimate, so there are no contours. Raise rho.")
    points = _strengths(benchmarks)
    robustness = found.conf_robustness_value if is_limit else found.robustness_value
    top = max(
        robustness + min(robustness, (1 - robustness) / 2),
        0.02,
        *(1.2 * x for point in points.values() for x in point),
    )
    # Finer at both ends, where the bound is steepest.
    steps = min(top, 0.99) * np.sin(np.linspace(0, np.pi / 2, _STEPS)) ** 2
    is_lower = found.estimate >= found.null
    column = [["upper", "lower"], ["conf_high", "conf_low"]][is_limit][is_lower]
    heights = found.grid(cf_y=steps, cf_d=steps)[column].to_numpy().reshape(_STEPS, _STEPS)

    ax = canvas.axes(ax, height=5.0)
    levels = [x for x in _levels(heights) if not np.isclose(x, found.null, atol=1e-9 * np.ptp(heights))]
    lines = ax.contour(steps, steps, heights, levels=levels, colors="0.45", linewidths=0.8, linestyles="-")
    ax.clabel(lines, fmt=lambda level: f"{level:,.10g}", fontsize="small")
    side = "Lower" if is_lower else "Upper"
    handles = ax.plot([], [], **canvas.GUIDE)
    names = [f"{side} {100 * found.level:g}% confidence limit" if is_limit else f"{side} bound on the effect"]
    if heights.min() < found.null < heights.max():
        colour = canvas.style(1).colour
        ax.contour(steps, steps, heights, levels=[found.null], colors=colour, linewidths=2, linestyles="--")
        handles += ax.plot([], [], color=colour, linewidth=2, linestyle="--")
        handles += ax.plot(robustness, robustness, "o", color=colour)
        names += [f"Reaches {found.null:g}", f"Robustness value: {robustness:.1%}"]
    for number, (name, point) in enumerate(points.items(), 1):
        marker = canvas.style(number).marker
        handles += ax.plot(
            *point, marker=marker, ls="", color=canvas.style(0).colour, clip_on=False, zorder=4
        )
        names.append(name)
    canvas.legend(ax, handles, names, "above")
    canvas.label(ax, "Confounding of the treatment (cf_d)", "Confounding of the outcome (cf_y)")
    return ax


def _levels(heights: Matrix) -> Vector:
    """Round values, but none that would hug the axes or crowd the far corner, where the bound is steep."""
    from matplotlib.ticker import MaxNLocator

    low, high = np.sort(heights.diagonal()[[0, _STEPS * 4 // 5]])
    levels = np.asarray(MaxNLocator(8).tick_values(low, high))
    return np.extract(np.abs(levels - heights[0, 0]) > 0.6 * (levels[1] - levels[0]), levels)


def _strengths(
    benchmarks: Mapping[str, Mapping[str, float] | pd.Series] | None,
) -> dict[str, tuple[float, float]]:
    """Each benchmark's cf_d and cf_y."""
    wanted = 'a dict from names to results of benchmark(), like {"age": result.benchmark("age")}'
    require("benchmarks", benchmarks, Mapping | None, wanted)
    points = {}
    for name, found in (benchmarks or {}).items():
        if not (hasattr(found, "keys") and {"cf_d", "cf_y"} <= set(found.keys())):
            raise InputError(f"benchmarks[{name!r}] has no cf_y and cf_d. benchmarks must be {wanted}.")
        cf_d, cf_y = (check_number(key, found[key], 0, 1, allow_low=True) for key in ("cf_d", "cf_y"))
        points[name] = (cf_d, cf_y)
    return points
