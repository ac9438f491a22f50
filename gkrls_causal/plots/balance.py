"""Plots of how alike the arms are, before and after weighting, and of what the weighting costs."""

from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

from gkrls_causal.analyses.result import DMLResult
from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.crossfit.result import study_of, term_position
from gkrls_causal.designs.iv.result import IVResult
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_integer, check_number
from gkrls_causal.kbal.solver.groups import n_carrying
from gkrls_causal.kbal.weights import BalancingWeights
from gkrls_causal.plots.arguments import require
from gkrls_causal.results import canvas

_MEASURES = {"bias_bound": "Bias bound", "l1": "L1 distance", "ess": "Effective sample size"}
_WEIGHTS = "the result of kbal_weights or kbal_survey"
_FINE_BINS = 10_000
_CROWDED = 0.5


@documented
def overlap(
    result: DMLResult[Any] | IVResult[Any],
    *,
    bins: int = 20,
    term: str | int | None = None,
    scale: Literal["auto", "linear", "logit"] = "auto",
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the propensity, before trimming, in each arm.

    Parameters
    ----------
    result : CrossFitResult
        The result of `dml_plr`, `dml_ate`, `dml_pliv`, `dml_late` or `rlearner`. With an instrument, the arms
        and the propensity are the instrument's.
    bins : int, default 20
        The number of bins.
    term : str or int, optional
        The contrast whose arm's propensity is drawn, if there are several.
    scale : {"auto", "linear", "logit"}
        The scale on which the bins are equally wide. "logit" spreads out propensities near 0 and 1, and
        draws shares on a log scale. "auto" takes it when over half of an arm would fall in an end bin.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, plots
    >>> ax = plots.overlap(dml_ate(y, d, X), bins=10)
    """
    require(
        "result",
        result,
        DMLResult | IVResult,
        "the result of dml_plr, dml_ate, dml_pliv, dml_late or rlearner",
    )
    check_choice("scale", scale, ("auto", "linear", "logit"))
    table, study = result.overlap(bins=bins, term=term), study_of(result)
    treatment = study.data.titles[(study.instruments or study.treatments)[0]]
    arms, handles, names = list(table.arm.unique()), [], []
    shares, edges = table.share.to_numpy().reshape(len(arms), bins), np.arange(bins + 1) / bins
    is_logit = scale == "logit" or (scale == "auto" and bins > 4 and shares[:, [0, -1]].max() > _CROWDED)
    if is_logit:
        fine = result.overlap(bins=_FINE_BINS, term=term).share.to_numpy().reshape(len(arms), -1)
        shares, edges = _logit_histogram(fine, bins)
    ax = canvas.axes(ax)
    for number, (arm, share) in enumerate(zip(arms, shares, strict=True)):
        colour, dashes, _ = canvas.style(number)
        ax.stairs(share, edges, fill=True, color=colour, alpha=0.15, linewidth=0)
        handles.append(ax.stairs(share, edges, color=colour, linestyle=dashes, linewidth=1.5))
        names.append(f"{treatment} = {arm} ({table.n_obs[table.arm == arm].sum():,} rows)")
    across, up = f"Propensity of {treatment} = {arms[term_position(result, term) + 1]}", "Share of the arm"
    if is_logit:
        canvas.logit_scale(ax, edges[0], edges[-1])
        # So that the few rows of the crowded arm that lie among the other arm can be seen.
        ax.set(yscale="log", ylim=(np.clip(shares[shares > 0].min() / 2, 1e-6, 0.005), 1.2))
        ax.yaxis.set_major_formatter("{x:.10g}")
        across, up = f"{across} (logit scale)", f"{up} (log scale)"
    else:
        ax.set_xlim(0, 1)
    canvas.legend(ax, handles, names, "above" if len(arms) <= 4 else "beside")
    canvas.label(ax, across, up)
    return ax


def _logit_histogram(fine: Matrix, bins: int) -> tuple[Matrix, Vector]:
    """Each arm's shares in narrow bins, merged into bins about equally wide on the logit scale."""
    used = np.flatnonzero(fine.any(axis=0))
    low, high = logit(np.clip([used[0], used[-1] + 1], 0.5, _FINE_BINS - 0.5) / _FINE_BINS)
    # Propensities that hardly vary still get an axis around them.
    margin = max(2 - (high - low), 0) / 2
    cuts = np.round(expit(np.linspace(low - margin, high + margin, bins + 1)) * _FINE_BINS).astype(int)
    cuts = np.union1d(cuts, [used[0], used[-1] + 1])
    # The axis reaches neither 0 nor 1, so the outermost edges are drawn half a narrow bin inside them.
    return np.add.reduceat(fine, cuts[:-1], axis=1), np.clip(cuts, 0.5, _FINE_BINS - 0.5) / _FINE_BINS


@documented
def love(
    result: CausalResult | BalancingWeights | BalanceTable,
    *,
    threshold: float | None = 0.1,
    top: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Each covariate's imbalance before and after weighting, the worst beforehand first.

    Imbalance is the standardised difference, or for a continuous treatment the correlation.

    Parameters
    ----------
    result : CausalResult, BalancingWeights or BalanceTable
        A causal result, balancing weights, or the table from their ``balance()``.
    threshold : float or None
        Draw guides at plus and minus this.
    top : int
        The most rows to show: those with the largest imbalance, before or after. The axis says if any are
        left out.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights, plots
    >>> ax = plots.love(kbal_weights(X, d))
    """
    kinds = CausalResult | BalancingWeights | BalanceTable
    require("result", result, kinds, "a causal result, balancing weights, or their whole balance() table")
    guides = [] if threshold is None else [-check_number("threshold", threshold), threshold]
    table = result if isinstance(result, BalanceTable) else result.balance()
    measure = "smd" if "smd_before" in table else "correlation"
    values = table[[f"{measure}_before", f"{measure}_after"]].to_numpy()
    rows = np.argsort(-np.abs(values).max(axis=1), kind="stable")[: check_integer("top", top)]
    rows = rows[np.argsort(-np.abs(values[rows, 0]), kind="stable")]
    names = [f"{key[1]} ({key[0]})" if isinstance(key, tuple) else key for key in table.index[rows]]
    (before, after), y = values[rows].T, np.arange(len(rows))

    ax = canvas.row_axes(ax, names)
    ax.hlines(y, before, after, color="0.85", linewidth=1, zorder=0)
    handles = ax.plot(before, y, "o", color=canvas.style(1).colour, markerfacecolor="white", markersize=6)
    handles += ax.plot(after, y, "D", color=canvas.style(0).colour, markersize=4.5)
    ax.axvline(0, **canvas.GUIDE)
    for guide in guides:
        ax.axvline(guide, linestyle=":", **canvas.GUIDE)
    canvas.legend(ax, handles, ["Before", "After"], "beside")
    title = "Standardised mean difference" if measure == "smd" else f"Correlation with the {table.subject}"
    canvas.label(ax, f"{title} (largest {len(rows)} of {len(table):,})" if len(rows) < len(table) else title)
    return ax


@documented
def bias_path(
    result: BalancingWeights,
    *,
    measure: Literal["bias_bound", "l1", "ess"] = "bias_bound",
    ax: Axes | None = None,
) -> Axes:
    """The bias bound against the number of dimensions balanced, with the chosen one marked.

    Parameters
    ----------
    result : BalancingWeights
        The result of `kbal_weights` or `kbal_survey`.
    measure : {"bias_bound", "l1", "ess"}
        The column of `result.path` to draw. The scale is logarithmic.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights, plots
    >>> ax = plots.bias_path(kbal_weights(X, d))
    """
    require("result", result, BalancingWeights, _WEIGHTS)
    path, title = result.path, _MEASURES[check_choice("measure", measure, _MEASURES)]
    if len(path) < 2:
        raise InputError(
            "These weights came from one solve, so there is no path. It needs a search over dimensions: the "
            'Gaussian kernel, no dims=, and an objective other than "bias_bound".'
        )
    ax = canvas.axes(ax)
    dims, values = path.dims.to_numpy(), path[measure].to_numpy()
    ax.plot(dims, values, color=canvas.style(0).colour, marker="o", markersize=2.5)
    chosen = dims == result.n_dims
    handles = ax.plot(dims[chosen], values[chosen], "o", ms=10, mfc="none", mew=1.5, c=canvas.style(1).colour)
    names = [f"Chosen: {result.n_dims}"]
    if (failed := ~path.converged.to_numpy()).any():
        handles += ax.plot(dims[failed], values[failed], "x", color="black")
        names.append("Not converged")
    if measure != "ess":
        handles.append(ax.axhline(getattr(result, f"{measure}_before"), linestyle="--", **canvas.GUIDE))
        names.append("Before balancing")
    canvas.log_scale(ax, "y")
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax, handles, names)
    is_estimated = measure != "ess" and not result.bound_is_exact
    canvas.label(ax, "Dimensions balanced", f"{title} (estimated)" if is_estimated else title)
    return ax


@documented
def weights(result: BalancingWeights, *, ax: Axes | None = None) -> Axes:
    """How concentrated the weights are: the share of each reweighted arm's total in its heaviest rows.

    Parameters
    ----------
    result : BalancingWeights
        The result of `kbal_weights` or `kbal_survey`.
    $ax $returns_axes

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights, plots
    >>> ax = plots.weights(kbal_weights(X, d))
    """
    require("result", result, BalancingWeights, _WEIGHTS)
    ax = canvas.axes(ax)
    handles, names = [], []
    for number, (name, weight) in enumerate(result.reweighted.items()):
        colour, dashes, marker = canvas.style(number)
        share, carrying = np.cumsum(np.sort(weight)[::-1]) / weight.sum(), n_carrying(weight)
        # Even steps on the logarithmic axis, so that a million rows make a small file.
        count = np.union1d(np.geomspace(1, len(weight), 400).round().astype(int), [carrying])
        marked = [int(np.searchsorted(count, carrying))]
        handles += ax.plot(count, share[count - 1], color=colour, ls=dashes, marker=marker, markevery=marked)
        [equal] = ax.plot(count, count / len(weight), linestyle=":", **canvas.GUIDE)
        names.append(
            f"{name[0].upper()}{name[1:]}\n90% in {carrying:,} rows, ESS {effective_count(weight):,.0f}"
        )
    canvas.log_scale(ax, "x")
    ax.set_ylim(0, 1.02)
    canvas.legend(ax, [*handles, equal], [*names, "Equal weights"], "above")
    canvas.label(ax, "Rows, heaviest first", "Share of the arm's weight")
    return ax
