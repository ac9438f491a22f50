"""Plots of causal effects: across methods and groups, along a covariate or time, and as a treatment rule."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gkrls_causal.analyses.policy.tree import PolicyTree
from gkrls_causal.analyses.result import DMLResult
from gkrls_causal.analyses.targeting import TargetingCurve
from gkrls_causal.annotations import At, Axes, Column, Label
from gkrls_causal.crossfit.result import study_of, term_position
from gkrls_causal.designs.iv.result import IVResult
from gkrls_causal.designs.rlearner.arms import RLearnerArmsResult, one_contrast
from gkrls_causal.designs.rlearner.result import (
    ConditionalEffects,
    RLearnerResult,
    effect_curve,
    kernel_models,
    modifiers_of,
)
from gkrls_causal.designs.survival.result import SurvivalResult
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_number, listing
from gkrls_causal.plots.arguments import Grid, require
from gkrls_causal.results import canvas
from gkrls_causal.results.comparison import Results, named, shared_level
from gkrls_causal.results.grids import like
from gkrls_causal.results.plots import baselines, draw, quantity
from gkrls_causal.results.summary import format_number


@documented
def estimates(
    results: Results,
    *,
    level: float | None = None,
    reference: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Several results together: points with intervals, or curves if they share a numeric grid.

    Parameters
    ----------
    results : mapping or sequence
        Estimates by name. Those in a sequence are named by their titles.
    level : float, optional
        The confidence level; by default the one that the results share.
    reference : mapping, optional
        Values to mark with named lines, such as `{"Experiment": 1794}`.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, dml_plr, plots
    >>> results = {"PLR": dml_plr(y, d, X), "ATE": dml_ate(y, d, X)}
    >>> ax = plots.estimates(results, reference={"Truth": 2})
    """
    found = named(results)
    level = shared_level(found, level)
    require("reference", reference, Mapping | None, 'a dict from names to values, like {"Truth": 1.0}')
    marks = {name: check_number("reference", value, -np.inf) for name, value in (reference or {}).items()}
    first, *_ = each = list(found.values())
    if len({result.null for result in each}) > 1:
        raise InputError("results mixes ratios with differences, which share no axis. Plot them apart.")
    table = pd.concat([result.tidy(level).iloc[:, :7] for result in each], ignore_index=True)
    grid: dict[str, list[Label]] = {}
    if all(result.grid.keys() == first.grid.keys() for result in each):
        for name, values in first.grid.items():
            grid[name] = like(values, (value for result in each for value in result.grid[name]))
    else:
        table["term"] = [label for result in each for label in result.labels]
    titles = {quantity(result) for result in each}
    if len(table) == len(found) > 1:
        table["term"] = ""  # One estimate each: the names alone say which is which.
    methods = [name for name, result in found.items() for _ in result.terms]
    title = titles.pop() if len(titles) == 1 else "Estimate"
    ax = draw(table, grid, title, level, first.null, ax, methods=methods, note=baselines(each))
    canvas.mark(ax, marks, vertical=bool(ax.yaxis_inverted()))
    return ax


@documented
def cate_by_group(
    result: DMLResult[Any] | IVResult[Any],
    groups: Column | None = None,
    *,
    term: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effect in each group, with its interval, against the overall effect.

    Parameters
    ----------
    result : CrossFitResult
        The result of `dml_plr`, `dml_ate`, `dml_pliv`, `dml_late` or `rlearner`.
    groups : str or array-like, optional
        Each row's group, or the name of that column. For an R-learner the default is the quartiles of the
        predicted effect.
    term : str or int, optional
        The contrast, if there are several arms.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, plots
    >>> ax = plots.cate_by_group(dml_ate(y, d, X), np.where(X[:, 0] > 0, "high", "low"))
    """
    require(
        "result",
        result,
        DMLResult | IVResult,
        "the result of dml_plr, dml_ate, dml_pliv, dml_late or rlearner",
    )
    overall = result.values[term_position(result, term)]
    if groups is not None:
        found = result.group_effects(groups, term=term)
        title = found.title
    elif isinstance(one := one_contrast(result, term), ConditionalEffects):
        found = one.sorted_effects()
        title = f"{_effect(one)}, by quartile of the predicted effect"
    else:
        raise InputError("groups is needed, since only rlearner predicts effects to group by. Pass a column.")
    ax = draw(found.tidy(), {}, title, found.level, 0.0, ax)
    canvas.mark(ax, {"Overall": overall}, vertical=True)
    return ax


@documented
def cate_curve(
    result: ConditionalEffects[Any] | RLearnerArmsResult,
    along: str,
    *,
    term: str | int | None = None,
    at: At | None = None,
    n_points: int = 25,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The conditional effect as one modifier moves, averaged over the others as observed.

    The fit is shrunk towards a constant. Its band allows for that, for a jump that it has smoothed over, and
    for rows whose treatment hardly varies.

    Parameters
    ----------
    result : RLearnerResult
        The result of `rlearner`.
    along : str
        An effect modifier.
    $term
    at : mapping, optional
        Values at which to hold other modifiers, with a curve for each, or the values of `along` itself.
    n_points : int, default 25
        The number of points on a curve.
    $level $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import plots, rlearner
    >>> ax = plots.cate_curve(rlearner(y, d, X), "x0")
    """
    what = "the result of rlearner (for others, see cate_by_group)"
    require("result", result, ConditionalEffects | RLearnerArmsResult, what)
    overall, result = result.values[term_position(result, term)], one_contrast(result, term)
    assert isinstance(result, ConditionalEffects)
    if along not in (modifiers := modifiers_of(result)):
        raise InputError(f"along must be one of the effect modifiers {listing(modifiers)}; got {along!r}.")
    grid = Grid(kernel_models(result, "cate_curve()")[0], {"along": along}, at, n_points)
    found = effect_curve(result, grid.at, level)
    ax, is_curve = grid.draw(found, _effect(result), ax)
    canvas.mark(ax, {"ATE" if study_of(result).arms else "Average": overall}, vertical=not is_curve)
    return ax


@documented
def targeting(result: RLearnerResult | TargetingCurve, *, ax: Axes | None = None) -> Axes:
    """The targeting curve: how far the effect in the top share of rows exceeds the average.

    Parameters
    ----------
    result : RLearnerResult or TargetingCurve
        The result of `rlearner`, or of its ``targeting_curve()``.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import plots, rlearner
    >>> ax = plots.targeting(rlearner(y + 2 * d * X[:, 1], d, X))
    """
    require("result", result, RLearnerResult | TargetingCurve, "the result of rlearner or targeting_curve")
    curve = result if isinstance(result, TargetingCurve) else result.targeting_curve()
    title = "Effect above the average"
    ax = draw(curve.tidy(), curve.grid, title, curve.level, 0.0, ax, along="share", as_curves=True)
    area = f"Area {format_number(curve.area.values[0])} (SE {format_number(float(curve.area.std_error))})"
    canvas.legend(ax, [line for line in ax.lines if line.get_gid() == canvas.CURVE][-1:], [area])
    canvas.label(ax, "Share of rows treated, highest priority first")
    ax.set_xlim(0, 1)
    return ax


def _effect(result: DMLResult[Any] | IVResult[Any]) -> str:
    return f"Effect of {result.terms[0]} on {study_of(result).outcome_name}"


@documented
def survival(
    result: SurvivalResult,
    *,
    times: ArrayLike | None = None,
    difference: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each arm's survival or cumulative incidence, with intervals, a band and the numbers at risk.

    Parameters
    ----------
    result : SurvivalResult
        The result of `dml_survival`.
    times : array-like, optional
        The times at which the curves are estimated. By default there are 20, evenly spaced.
    difference : bool, default False
        Whether to draw each arm's curve less the control's.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_survival, plots
    >>> time, end = rng.exponential(1 + d), rng.uniform(0, 6, size=400)
    >>> ax = plots.survival(dml_survival(np.minimum(time, end), time <= end, d, horizon=2))
    """
    require("result", result, SurvivalResult, "the result of dml_survival")
    return result.curves(times, difference=difference).plot(ax)


@documented
def policy_tree(tree: PolicyTree, *, ax: Axes | None = None) -> Axes:
    """A treatment rule as a tree, with each leaf's arm and its share of the target population.

    Parameters
    ----------
    tree : PolicyTree
        From a result's `policy_tree` method.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, plots
    >>> ax = plots.policy_tree(dml_ate(y, d, X).policy_tree(cost=2))
    """
    require("tree", tree, PolicyTree, "what a result's policy_tree() gives")
    return tree.plot(ax)
