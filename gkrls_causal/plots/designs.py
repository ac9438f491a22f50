"""Plots of what a design assumes: parallel trends, strong instruments, and no hidden confounder."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from gkrls_causal.analyses.result import A, DMLResult
from gkrls_causal.analyses.sensitivity import Sensitivity
from gkrls_causal.annotations import Axes, Label
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.crossfit.result import study_of, term_position
from gkrls_causal.designs.iv.result import IVResult, V
from gkrls_causal.designs.staggered.result import StaggeredResult
from gkrls_causal.designs.trajectories.result import TrajectoryResult
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_level, check_number, listing
from gkrls_causal.plots.arguments import require
from gkrls_causal.results import canvas

_PATHS = {"treated": "Treated", "weighted": "Weighted comparisons", "unweighted": "Unweighted comparisons"}
_STEPS = 40
_POINTS = 151
# In widths of the usual interval. A bound that is further away would squash the rest of the picture.
_FURTHEST = 5


@documented
def event_study(
    result: StaggeredResult,
    *,
    window: tuple[float, float] | None = None,
    bin_ends: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Effects by time since adoption, with their own intervals and a simultaneous band.

    Parameters
    ----------
    result : DIDResult or TrajectoryResult
        The result of `dml_did` or `kbal_panel`.
    window : (float, float), optional
        The first and last times to show.
    bin_ends : bool, default False
        Let those two stand for all earlier and all later times too.
    $ax $returns_axes

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import dml_did, plots
    >>> unit, time = np.divmod(np.arange(320), 8)
    >>> d = (unit < 10) & (time >= 5)
    >>> y = 2 * d + time / 4 + np.random.default_rng(0).normal(size=320)
    >>> ax = plots.event_study(dml_did(y, d, unit=unit, time=time))
    """
    require("result", result, StaggeredResult, "the result of dml_did or kbal_panel")
    return result.event_study(window=window, bin_ends=bin_ends).plot(ax)


@documented
def paths(result: TrajectoryResult, *, cohort: Label | None = None, ax: Axes | None = None) -> Axes:
    """The mean outcome of the treated over time, beside that of the comparisons with and without weights.

    Parameters
    ----------
    result : TrajectoryResult
        The result of `kbal_panel`.
    cohort : label, optional
        One cohort's period of adoption. By default all are averaged, so the gap opens as they adopt.
    $ax $returns_axes

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import kbal_panel, plots
    >>> unit, time = np.divmod(np.arange(320), 8)
    >>> d = (unit < 10) & (time >= 5)
    >>> y = 2 * d + time / 4 + np.random.default_rng(0).normal(size=320)
    >>> ax = plots.paths(kbal_panel(y, d, unit=unit, time=time))
    """
    require("result", result, TrajectoryResult, "the result of kbal_panel")
    table = result.paths()
    cohorts = table.cohort.drop_duplicates().tolist()
    if cohort is not None:
        if cohort not in cohorts:
            raise InputError(f"cohort must be one of {listing(cohorts)}; got {cohort!r}.")
        table = table[table.cohort == cohort]
    groups = table.groupby("time", sort=False)
    means = table[list(_PATHS)].mul(table.n_treated, axis=0).groupby(table.time, sort=False).sum()
    means = means.div(groups.n_treated.sum(), axis=0)
    x = _times(means.index)
    ax, handles = canvas.axes(ax), []
    for number, name in enumerate(_PATHS):
        colour, dashes, _ = canvas.style(number)
        handles += ax.plot(
            x, means[name].to_numpy(), color="0.6" if number == 2 else colour, linestyle=dashes
        )
    if pd.api.types.is_numeric_dtype(x):
        canvas.whole_ticks(ax, list(x))
    first = x[np.argmax(groups.event_time.max()[means.index] >= 0)]
    canvas.mark(ax, {"Adoption" if table.cohort.nunique() == 1 else "First adoption": first}, vertical=True)
    canvas.legend(ax, handles, list(_PATHS.values()))
    canvas.label(ax, "Time", result.title.partition(": ")[2])
    return ax


@documented
def placebos(result: TrajectoryResult, *, cohort: Label | None = None, ax: Axes | None = None) -> Axes:
    """The gap between the treated and their weighted comparisons over time, beside each placebo's gap.

    Parameters
    ----------
    result : TrajectoryResult
        The result of `kbal_panel`.
    cohort : label, optional
        The cohort's period of adoption, if several have placebos.
    $ax $returns_axes

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import kbal_panel, plots
    >>> unit, time = np.divmod(np.arange(320), 8)
    >>> d = (unit == 0) & (time >= 5)
    >>> y = 4 * d + time / 4 + np.random.default_rng(0).normal(size=320)
    >>> ax = plots.placebos(kbal_panel(y, d, unit=unit, time=time))
    """
    require("result", result, TrajectoryResult, "the result of kbal_panel")
    theirs, ours = result.placebo_paths(), result.paths()
    cohorts = theirs.cohort.drop_duplicates().tolist()
    cohort = cohorts[0] if cohort is None and len(cohorts) == 1 else cohort
    if cohort not in cohorts:
        raise InputError(f"cohort must be one of those with placebos, {listing(cohorts)}; got {cohort!r}.")
    theirs, ours = (table[table.cohort == cohort] for table in (theirs, ours))
    gaps = theirs.set_index(["time", "unit"]).gap.unstack(sort=False).reindex(ours.time)
    ax, x = canvas.axes(ax), _times(gaps.index)
    handles = ax.plot(x, gaps.to_numpy(), color="0.6", linewidth=0.7, alpha=0.7)[:1]
    handles += ax.plot(x, (ours.treated - ours.weighted).to_numpy(), color=canvas.style(0).colour, lw=2.2)
    ax.axhline(0, **canvas.GUIDE)
    if pd.api.types.is_numeric_dtype(x):
        canvas.whole_ticks(ax, list(x))
    canvas.mark(ax, {"Adoption": x[np.argmax(ours.event_time.to_numpy() >= 0)]}, vertical=True)
    canvas.legend(ax, handles[::-1], ["Treated", f"{gaps.shape[1]} placebos"])
    canvas.label(ax, "Time", f"Gap in {result.title.partition(': ')[2]}")
    return ax


def _times(index: pd.Index) -> pd.Index:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


@documented
def robust_set(
    result: IVResult[V], *, level: float = 0.95, term: str | int | None = None, ax: Axes | None = None
) -> Axes:
    """The p-value of each effect, by the Anderson-Rubin test and by the usual one.

    The robust set is shaded. With strong instruments the two curves agree.

    Parameters
    ----------
    result : IVResult
        The result of `dml_pliv` or `dml_late`.
    level : float
        The confidence level.
    term : str or int, optional
        The treatment, if there are several.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_pliv, plots
    >>> z = d + rng.normal(size=400)  # An instrument.
    >>> ax = plots.robust_set(dml_pliv(y, d, z, X))
    """
    require("result", result, IVResult, "the result of dml_pliv or dml_late")
    level, position = check_level(level), term_position(result, term)
    one, intervals = result.contrast(position), result.robust_conf_set(level, term=position)
    estimate, error, df = one.values[0], float(np.sqrt(one.covariance[0, 0])), min(one.df, 1e15)
    half = error * stdtrit(df, (1 + level) / 2)
    ends, reach = np.array([estimate - half, estimate + half, *np.ravel(intervals)]), 2 * _FURTHEST * half
    ends = ends[np.isfinite(ends)].clip(estimate - reach, estimate + reach)
    margin = np.ptp(ends) * (0.2 if np.isfinite(intervals).all() else 1)
    effects = np.union1d(np.linspace(ends.min() - margin, ends.max() + margin, _POINTS), [estimate, *ends])
    robust = [result.robust_p_value(x, term=position) for x in effects]
    plain = 2 * stdtr(df, -np.abs(effects - estimate) / error)

    ax, handles = canvas.axes(ax), []
    for number, p in enumerate((robust, plain)):
        colour, dashes, _ = canvas.style(number)
        handles += ax.plot(effects, p, color=colour, linestyle=dashes)
    for low, high in np.reshape(intervals, (-1, 2)).clip(effects[0], effects[-1]):
        ax.axvspan(low, high, color=canvas.style(0).colour, alpha=0.12, linewidth=0)
    canvas.mark(ax, {f"{1 - level:g}": 1 - level}, vertical=False)
    ax.set(xlim=effects[[0, -1]], ylim=(0, 1.02))
    canvas.legend(ax, handles, [f"Anderson-Rubin ({100 * level:g}% set shaded)", "Usual t test"], "above")
    canvas.label(ax, f"Effect of {result.terms[position]} on {study_of(result).outcome_name}", "p-value")
    return ax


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
    $ax $returns_axes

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
    lower, upper = ("conf_low", "conf_high") if is_limit else ("lower", "upper")
    column = lower if is_lower else upper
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
