"""Which effects the data reject, with and without trusting the first stage."""

import numpy as np
from scipy.special import stdtr

from gkrls_causal.annotations import Axes
from gkrls_causal.crossfit.result import study_of, term_position
from gkrls_causal.designs.iv.result import IVResult, V
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_level
from gkrls_causal.plots.arguments import require
from gkrls_causal.results import canvas

_POINTS = 151
# In widths of the usual interval. A bound that is further away would squash the rest of the picture.
_FURTHEST = 5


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
    $ax

    Returns
    -------
    Axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_pliv, plots
    >>> z = d + rng.normal(size=400)  # An instrument.
    >>> ax = plots.robust_set(dml_pliv(y, d, z, X))
    """
    require("result", result, IVResult, "the result of dml_pliv or dml_late")
    level, position = check_level(level), term_position(result, term)
    usual, intervals = result.tidy(level).iloc[position], result.robust_conf_set(level, term=position)
    ends = np.array([usual.conf_low, usual.conf_high, *np.ravel(intervals)])
    reach = _FURTHEST * (usual.conf_high - usual.conf_low)
    ends = ends[np.isfinite(ends)].clip(usual.estimate - reach, usual.estimate + reach)
    margin = np.ptp(ends) * (0.2 if np.isfinite(intervals).all() else 1)
    effects = np.union1d(
        np.linspace(ends.min() - margin, ends.max() + margin, _POINTS), [usual.estimate, *ends]
    )
    robust = [result.robust_p_value(x, term=position) for x in effects]
    df = min(result.contrast(position).df, 1e15)
    plain = 2 * stdtr(df, -np.abs(effects - usual.estimate) / usual.std_error)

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
