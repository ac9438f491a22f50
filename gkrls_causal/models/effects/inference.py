"""From `vcov=` and `cluster=` to a covariance of a fit's parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Column, Columns, Covariance
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import Block, MemoryRows, Role, Rows
from gkrls_causal.engine.adaptive.terms import StepOffset
from gkrls_causal.engine.bordered import diagonal_like
from gkrls_causal.engine.families.probabilities import Ordered
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import Curvature, RowScores, clustered_meat, independent_meat
from gkrls_causal.engine.inference.sandwich import TAPERS, Scores, cluster_sizes, conley_meat, on_sphere
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.linear import Absorbed, RandomEffect
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, merged, note, recorded_warnings
from gkrls_causal.inputs.arguments import cluster_columns
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_flag, check_number
from gkrls_causal.inputs.sources import column_names
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.fitting.training import SPELLINGS, Training

COVARIANCES = {
    "bayes": "Bayesian, allowing for smoothing bias.",
    "frequentist": "Frequentist, ignoring smoothing bias.",
    "hc0": "Robust to unequal noise (HC0).",
    "hc1": "Robust to unequal noise (HC1).",
    "robust_bayes": "Robust to unequal noise (HC1).",
}
_LEVEL = Role("the first fixed effect")
_AXES = (Role("the first coordinate"), Role("the second coordinate"))


@documented
@dataclass(frozen=True, eq=False)
class Conley:
    """Spatial standard errors (Conley 1999), to pass as `vcov=`.

    Parameters
    ----------
    latitude, longitude : str or array-like
        Each training row's position in degrees, as a column's name or as values.
    cutoff : float
        Rows further apart than this many kilometres are taken to be independent.
    taper : {"bartlett", "uniform"}
        Whether a pair's weight falls linearly to zero at the cutoff, or stays at 1.
    planar : bool
        If true, the coordinates are on a plane, and `cutoff` is in their unit.

    Examples
    --------
    $study
    >>> from gkrls_causal import Conley, gkrls
    >>> nearby = Conley(X[:, 0], X[:, 1], cutoff=0.2, planar=True)
    >>> print(f"{gkrls().fit(np.c_[d, X], y).marginal_effects(0, vcov=nearby).std_error:.1f}")
    0.1
    """

    latitude: Column
    longitude: Column
    _: KW_ONLY
    cutoff: float
    taper: Literal["bartlett", "uniform"] = "bartlett"
    planar: bool = False

    def __post_init__(self) -> None:
        check_number("cutoff", self.cutoff)
        check_choice("taper", self.taper, TAPERS)
        check_flag("planar", self.planar)


Vcov: TypeAlias = Covariance | Conley | pd.DataFrame | Matrix | Uncertainty | None
Clusters: TypeAlias = Columns | tuple[Role, ...] | Variable
"""As the user gave them, the roles that the rows already have, or a factor of the model."""


def uncertainty(
    fit: Fit, training: Training, vcov: str | Conley | None, cluster: Clusters | None, hold_cuts: bool = False
) -> Uncertainty:
    """Without `vcov`, the Bayesian covariance, or the clustered one if there are clusters."""
    is_robust, df = cluster is not None or vcov not in (None, "bayes", "frequentist"), residual_df(fit)
    if hold_cuts or not (is_robust or isinstance(fit.family, Ordered)):
        curvature = Curvature.of(fit)
    else:
        curvature = Curvature.robust(fit, fit.design.fitted(training.data.rows), training.target)
    if not is_robust:
        matrix = curvature.frequentist() if vcov == "frequentist" else curvature.bayesian()
        notes = [_method_note(str(vcov or "bayes"))]
        if training.unequal_weights:
            notes.append(note("Intervals", "weights_as_precisions", "The weights are taken as precisions."))
        result = Uncertainty(matrix, df, tuple(notes))
    else:
        result = _sandwich(fit, training, curvature, vcov, cluster, df)
    return with_cautions(result, fit, training)


def residual_df(fit: Fit) -> float:
    return fit.residual_df if fit.family.has_scale else np.inf


def _method_note(vcov: str) -> Finding:
    return note("Intervals", "variance", COVARIANCES[vcov], method=vcov)


def with_cautions(result: Uncertainty, fit: Fit, training: Training) -> Uncertainty:
    return replace(result, notes=merged(result.notes, cautions(fit, training)))


def cautions(fit: Fit, training: Training) -> tuple[Finding, ...]:
    notes = [None if fit.design.limits is None else fit.design.limits.note]
    if fit.separated or not fit.converged:
        code = "separated" if fit.separated else "not_converged"
        notes.append(caveat("Caution", code, "The fit did not converge to a finite optimum."))
    if fit.interpolates:
        message = "The fit reproduces the outcome almost exactly, so standard errors mean little."
        notes.append(caveat("Caution", "interpolates", message))
    if any(isinstance(offset, StepOffset) for offset in fit.design.offsets):
        message = "They do not allow for the selection of adaptive terms, and may be too narrow."
        notes.append(note("Intervals", "after_selection", message))
    if fit.blur is not None:
        notes.append(note("Method", "integrated", f"{fit.blur.name} is integrated out, by quadrature."))
    return merged(notes, training.data.notes)


def _sandwich(
    fit: Fit,
    training: Training,
    curvature: Curvature,
    vcov: str | Conley | None,
    cluster: Clusters | None,
    df: float,
) -> Uncertainty:
    design = fit.design
    scores = RowScores.of(fit, design.fitted(training.data.rows), training.target, len(curvature.bread))
    rows, ways = (training.data.rows, []) if cluster is None else cluster_rows(training, cluster)
    rows = design.informative(rows)
    small_sample, unseen = nesting(fit, rows, ways) if design.absorbed else (1.0, np.zeros(0))
    if isinstance(vcov, Conley):
        meat = spatial(scores, training, vcov)
    elif cluster is not None:
        matrix, counts = clustered_meat(scores, rows, ways)
        matrix = matrix if vcov == "hc0" else matrix * small_sample
        message = f"Clustered, on {' by '.join(f'{count:,}' for count in counts)} clusters."
        found = note("Intervals", "variance", message, method="clustered", n_clusters=counts)
        meat = Uncertainty(matrix, min(counts) - 1, (found,), indefinite=len(counts) > 1)
    else:
        found = _method_note(str(vcov))
        factor = 1 if vcov == "hc0" else (rows.n if design.absorbed else fit.n) / fit.residual_df
        meat = Uncertainty(factor * independent_meat(scores, rows), df, (found,))
    result = replace(meat, matrix=curvature.sandwich(meat.matrix))
    allowances = {}
    if unseen.any():
        allowances["fixed"] = diagonal_like(result.matrix, np.pad(unseen, (0, scores.n_cuts)))
    random = fit.where(lambda term: isinstance(term, RandomEffect))
    if vcov == "robust_bayes":
        notes = (*result.notes, note("Intervals", "smoothing_bias", "Widened for smoothing bias."))
        result = replace(result, matrix=result.matrix + curvature.smoothing_bias(), notes=notes)
    elif random.any():
        allowances["random"] = curvature.smoothing_bias(np.flatnonzero(random))
    if not allowances:
        return result
    return replace(result, allowance=reduce(add, allowances.values()), allowed=" and ".join(allowances))


def cluster_rows(training: Training, cluster: Clusters | None) -> tuple[Rows, list[Role]]:
    """The training rows with their clusters, and the role of each way."""
    data = training.data
    if isinstance(cluster, Variable):
        return data.rows.assign(lambda block: {_LEVEL: cluster(block)}), [_LEVEL]
    own = [cluster] if isinstance(cluster, Role) else cluster if isinstance(cluster, tuple) else ()
    if roles := [role for role in own if isinstance(role, Role)]:
        return data.rows, roles
    names = data.schema.names if training.table is None else column_names(training.table)
    ways = cluster_columns(cluster, dict.fromkeys(names, ()))
    with recorded_warnings() as raised:
        rows = training.rows_with({}, ways)
    if any(x.code == "spellings" and x.values["column"] not in data.schema.levels for x in raised):
        raise InputError(SPELLINGS)
    return rows, list(ways)


def spatial_meat(score: Scores, size: int, training: Training, conley: Conley) -> Matrix:
    n = training.data.n
    require_memory(2 * n * size, f"Conley's covariance of {n:,} rows", "Cluster by region instead.")
    places = dict(zip(_AXES, (conley.latitude, conley.longitude), strict=True))
    rows = MemoryRows(training.rows_with(places, {}).collect())
    first, second = (rows.block[axis] for axis in _AXES)
    if not conley.planar and np.abs(first).max() > 90:
        raise InputError(
            "latitude must lie between -90 and 90 degrees. For other coordinates pass planar=True."
        )
    points = np.column_stack([first, second]) if conley.planar else on_sphere(first, second)
    scores = rows.map(lambda block: {"score": score(block)})["score"]
    return conley_meat(scores, points, conley.cutoff, conley.taper, spherical=not conley.planar)


def spatial(score: RowScores, training: Training, conley: Conley) -> Uncertainty:
    meat = spatial_meat(score, score.fit.coefficients.size, training, conley)
    reach = f"{conley.cutoff:g}{'' if conley.planar else ' km'}"
    found = note("Intervals", "variance", f"Conley, with a {conley.taper} taper to {reach}.", method="conley")
    return Uncertainty(meat, np.inf, (found,), indefinite=True)


def _pairs(term: Absorbed, way: Role, block: Block) -> Indices:
    return np.asarray((term.factor(block).astype(np.int64) << 32) + block[way])


def nesting(fit: Fit, rows: Rows, ways: Sequence[Role]) -> tuple[float, Vector]:
    """The small-sample factor of clustered errors, and the variance that they miss in each coefficient.

    `rows` are the informative ones. The residuals of a level that lies within one cluster add up to zero
    there. Its effect then costs the sandwich no degree of freedom, but neither can the sandwich see its
    noise, so the model's own variance stands in. Without clusters that holds for the levels of one row.
    """
    design, spent = fit.design, rows.n - fit.residual_df
    hidden = np.zeros(design.size, bool)
    for term, at in design.placed:
        if not isinstance(term, Absorbed):
            continue
        coded, is_nested = term.column >= 0, False
        hidden[at] = term.alone[coded]
        for way in ways:
            spans = np.bincount(
                cluster_sizes(rows, partial(_pairs, term, way))[0] >> 32, minlength=len(coded)
            )
            hidden[at] |= spans[coded] <= 1
            is_nested |= spans.max() == 1
        if is_nested:
            spent -= np.sum(fit.identified[at] & ~term.alone[coded]) - term.has_constant
    blind = np.tile(hidden, fit.family.n_predictors) & fit.identified
    variances = np.divide(fit.scale, fit.information.diagonal(), out=np.zeros(len(blind)), where=blind)
    return (rows.n - 1) / max(rows.n - max(spent, 1), 1), variances
