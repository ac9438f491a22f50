"""Plots of a fitted model: its predictions, its marginal effects, its residuals and what it depends on."""

from typing import Any, Literal

import numpy as np

from gkrls_causal.annotations import At, Axes, Label
from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import WEIGHT
from gkrls_causal.engine.inference.goodness import RESIDUALS
from gkrls_causal.engine.inference.goodness import residuals as row_residuals
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_integer, listing
from gkrls_causal.models.base import fit_of
from gkrls_causal.models.effects import queries
from gkrls_causal.models.fitted import FittedModel
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.plots.arguments import Grid, require_model
from gkrls_causal.results import canvas
from gkrls_causal.results.estimates import critical_value
from gkrls_causal.results.summary import format_point

_MOST_DOTS = 1000
_RESIDUAL_ROWS = 100_000
_FEWEST_IN_BIN = 25


@documented
def prediction_curve(
    model: FittedModel,
    along: str | int,
    *,
    at: At | None = None,
    n_points: int = 25,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The average prediction as one covariate moves, with a pointwise band and a rug of the data.

    Parameters
    ----------
    model : fitted gkrls or krls model
        The model to draw.
    along : str or int
        The covariate on the horizontal axis. A factor or a binary covariate gets points with intervals.
    at : mapping, optional
        Other covariates to hold, with a curve for each value; or the values of `along` itself.
    n_points : int
        Steps from the 2.5th to the 97.5th percentile of `along`. With no more values than this, all are used.
    $ax
    **options
        For the model's `average_predictions`, such as `cluster`, `level` or `data`.
    $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, plots
    >>> ax = plots.prediction_curve(gkrls().fit(X, y), along=0)
    """
    grid = Grid(model, {"along": along}, at, n_points)
    found = model.average_predictions(at=grid.at, **options)
    return grid.draw(found, _prediction(grid.training), ax)[0]


@documented
def effect_curve(
    model: FittedModel,
    variable: str | int,
    *,
    along: str | int | None = None,
    at: At | None = None,
    n_points: int = 25,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """A covariate's average marginal effect as it, or another covariate, moves.

    Parameters
    ----------
    model : fitted gkrls or krls model
        The model to draw.
    variable : str or int
        The covariate whose effect is drawn.
    along : str or int, optional
        The covariate on the horizontal axis; by default `variable` itself.
    at : mapping, optional
        Other covariates to hold, with a curve for each value; or the values of `along` itself.
    n_points : int
        Steps from the 2.5th to the 97.5th percentile of `along`. With no more values than this, all are used.
    $ax
    **options
        For the model's `marginal_effects`, such as `kind`, `cluster` or `level`.
    $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, plots
    >>> ax = plots.effect_curve(gkrls().fit(X, y), 0)
    """
    covariate = queries.covariate(variable, require_model(model), "variable")
    kind = options.get("kind", "derivative")
    grid = Grid(model, {"along": variable if along is None else along}, at, n_points)
    is_derivative = isinstance(kind, str) and kind.endswith("derivative") and not covariate.discrete
    if grid.names == [covariate.name] and not is_derivative:
        raise InputError(
            f"The effect of {covariate.name!r} is a difference between fixed values, so it does not vary "
            f"with {covariate.name!r} itself. Pass another covariate as along=."
        )
    found = model.marginal_effects(covariate.name, at=grid.at, **options)
    name = found.terms[0] if len(set(found.terms)) == 1 else covariate.name
    title = f"Effect of {name} on {grid.training.title}"
    if not isinstance(kind, str) and covariate.takes(kind):
        title += f", {kind[0]} to {kind[1]}"
    elif isinstance(kind, str) and kind != "derivative" and not covariate.discrete:
        title += f", {kind.replace('_', ' ')}"
    return grid.draw(found, title, ax)[0]


@documented
def surface(
    model: FittedModel,
    x: str | int,
    y: str | int,
    *,
    outcome: Label | None = None,
    at: At | None = None,
    n_points: int = 15,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Contours of the average prediction over two covariates, with dots where there are data.

    Parameters
    ----------
    model : fitted gkrls or krls model
        The model to draw.
    x, y : str or int
        Two numeric covariates.
    outcome : optional
        The class whose probability is drawn, if there are three or more.
    at : mapping, optional
        The values of `x` or `y`, or one value each for other covariates.
    n_points : int
        Steps along each axis. Every row is predicted at every point, so pass a sample of a large table
        as `data`.
    $ax
    **options
        For the model's `average_predictions`, such as `data` or `weighted`.
    $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, plots
    >>> ax = plots.surface(gkrls().fit(X, y), 0, 1, n_points=5)
    """
    grid = Grid(model, {"x": x, "y": y}, at, n_points)
    if len(set(grid.names)) < 2 or not (grid.is_numeric(0) and grid.is_numeric(1)):
        raise InputError(
            f"x and y must be two different numeric covariates; got {listing(grid.names)}. For a factor, "
            "pass its levels to prediction_curve as at=."
        )
    column = _class_position(grid.training, outcome)
    sizes = [np.asarray(values).size for values in grid.at.values()]
    if min(sizes[:2]) < 2 or max(sizes[2:], default=1) > 1:
        raise InputError(
            f"at must give x and y several values, and any other covariate one; got {sizes} values for "
            f"{listing(grid.at)}."
        )
    found = model.average_predictions(at=grid.at, **options)
    heights = found.values.reshape(*sizes[:2], -1)[:, :, column]
    xs, ys = (np.array(grid.at[name], float).ravel() for name in grid.names)
    xs, ys, heights = np.sort(xs), np.sort(ys), heights[np.ix_(xs.argsort(), ys.argsort())].T

    ax = canvas.axes(ax, height=4.2)
    # Cividis rises evenly in lightness, so it reads the same in grey and to colour-blind eyes.
    filled = ax.contourf(xs, ys, heights, levels=10, cmap="cividis")
    ax.contour(xs, ys, heights, levels=filled.levels, colors="white", linewidths=0.4, linestyles="-")
    dots = [grid.observed(name, _MOST_DOTS) for name in grid.names]
    ax.plot(*dots, "o", ms=2.4, mfc="white", mec="black", mew=0.4, alpha=0.8)
    ax.set(xlim=(xs[0], xs[-1]), ylim=(ys[0], ys[-1]))
    ax.figure.colorbar(filled, ax=ax).set_label(canvas.literal(_prediction(grid.training, outcome), width=40))
    canvas.label(ax, *grid.names)
    return ax


@documented
def relevance(model: FittedModel, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Bars of the model's `relevance()`: the share of the fit's variance that involves each covariate.

    Parameters
    ----------
    model : fitted gkrls or krls model
        The model to draw.
    top : int
        The most covariates to show. The axis says if any are left out.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, plots
    >>> ax = plots.relevance(gkrls().fit(X, y))
    """
    require_model(model)
    table = model.relevance()
    shown = table.head(check_integer("top", top))
    ax = canvas.row_axes(ax, list(shown.term))
    ax.barh(range(len(shown)), shown.relevance, height=0.65, color=canvas.style(0).colour)
    ax.set_xlim(left=0)
    cut = f" (top {len(shown)} of {len(table):,})" if len(shown) < len(table) else ""
    canvas.label(ax, f"Share of the fit's variance involved{cut}")
    return ax


@documented
def residuals(
    model: FittedModel,
    *,
    along: str | int | None = None,
    kind: Literal["pearson", "response", "working", "deviance"] = "pearson",
    outcome: Label | None = None,
    n_bins: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Residuals against the fitted mean or a covariate, with their averages in bins of equal size.

    The averages should scatter about zero, and about 95% of their intervals should cover it. They show a
    pattern even where the dots cannot, as for an outcome of zeros and ones. They use any sample weights, and
    their intervals take rows to be independent.

    Parameters
    ----------
    model : fitted gkrls or krls model
        The model to check.
    along : str or int, optional
        The covariate on the horizontal axis, in place of the fitted mean. A factor's levels are its bins.
    kind : {"pearson", "response", "working", "deviance"}, default "pearson"
        The kind of residual. Deviance residuals need not average zero, even if the model is right.
    outcome : optional
        The class whose residuals are drawn, if there are three or more.
    n_bins : int, default 20
        The most bins.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, plots
    >>> ax = plots.residuals(gkrls(family="binomial").fit(X, d))
    """
    training, fit = require_model(model), fit_of(model)
    column = _class_position(training, outcome)
    check_choice("kind", kind, ("pearson", "response") if outcome is not None else RESIDUALS)
    n_bins = check_integer("n_bins", n_bins)
    covariate = None if along is None else queries.covariate(along, training, "along")
    block = training.data.rows.sample(_RESIDUAL_ROWS, np.random.default_rng(0))
    values = row_residuals(fit, training.target, kind, block)[:, column]
    x = fit.mean(block)[:, column] if covariate is None else block[covariate.name]
    levels = None if covariate is None else covariate.ordered_levels
    if covariate is not None and levels is not None:
        x = np.argsort([covariate.code(level, "along") for level in levels])[x]
    bins = _bins(x, len(levels or ()) or min(n_bins, max(len(x) // _FEWEST_IN_BIN, 2)))
    weight = block[WEIGHT] / fit.family.relative_trials(block)
    shares, sizes = weight / np.bincount(bins, weight)[bins], np.bincount(bins)
    means = np.bincount(bins, shares * values)
    spare = np.where(sizes > 1, sizes - 1, np.nan)
    errors = np.sqrt(np.bincount(bins, (shares * (values - means[bins])) ** 2) * sizes / spare)

    ax, dots = canvas.axes(ax), slice(None, None, -(-len(x) // (2 * _MOST_DOTS)))
    ax.axhline(0, **canvas.GUIDE)
    ax.plot(x[dots], values[dots], "o", ms=2.5, mew=0, color="0.5", alpha=0.4)
    margins, colour = critical_value(0.95, spare) * errors, canvas.style(0).colour
    ax.errorbar(np.bincount(bins, shares * x), means, margins, fmt="o", ms=4, color=colour, zorder=3)
    if levels is not None:
        ax.set_xticks(range(len(levels)), [canvas.literal(level) for level in levels])
    if covariate is None and fit.family.link == "log" and x.max() > 10 * np.median(x):
        ax.set_xscale("log")
    name = _prediction(training, outcome) if covariate is None else covariate.name
    canvas.label(ax, name, f"{kind.capitalize()} residual")
    return ax


def _bins(x: Vector, most: int) -> Indices:
    """Codes from 0, for runs of about equal size that keep ties together."""
    if len(np.unique(x)) > most:
        x = np.searchsorted(np.quantile(x, np.arange(1, most) / most), x)
    return np.unique(x, return_inverse=True)[1]


def _class_position(training: Training, outcome: Label | None) -> int:
    classes = training.classes if len(training.classes) > 2 else []
    if outcome not in (classes or [None]):
        wanted = f"one of the classes {listing(classes)}" if classes else "left out, since there is one mean"
        raise InputError(f"outcome must be {wanted}; got {outcome!r}.")
    return classes.index(outcome) if classes else 0


def _prediction(training: Training, outcome: Label | None = None) -> str:
    title, classes = training.title, training.classes
    if outcome is not None or len(classes) == 2:
        return f"Probability that {title} = {format_point(classes[1] if outcome is None else outcome)}"
    return f"Probability of each class of {title}" if classes else f"Predicted {title}"
