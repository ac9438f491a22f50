"""From `vcov=` and `cluster=` to a covariance of the coefficients, and on to estimates."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import MemoryRows, Role, Rows
from gkrls_causal.engine import covariance
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.spatial import TAPERS, conley_meat, on_sphere
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.dataset import CLUSTER
from gkrls_causal.inputs.options import check_choice, check_flag, check_level, check_number
from gkrls_causal.models.training import Training
from gkrls_causal.results.estimates import Estimates

COVARIANCES = {
    "bayes": "Bayesian standard errors, which allow for smoothing bias.",
    "frequentist": "Frequentist standard errors, which ignore smoothing bias.",
    "hc0": "Heteroskedasticity-robust (HC0) standard errors.",
    "hc1": "Heteroskedasticity-robust (HC1) standard errors.",
    "robust_bayes": "Heteroskedasticity-robust (HC1) standard errors.",
}
_WAYS = (CLUSTER, Role("second cluster"))
_AXES = (Role("the first coordinate"), Role("the second coordinate"))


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
    """

    latitude: Any
    longitude: Any
    _: KW_ONLY
    cutoff: float
    taper: str = "bartlett"
    planar: bool = False

    def __post_init__(self) -> None:
        check_number("cutoff", self.cutoff)
        check_choice("taper", self.taper, TAPERS)
        check_flag("planar", self.planar)


@dataclass(frozen=True)
class Uncertainty:
    """A covariance of the coefficients, with the degrees of freedom and the words that go with it."""

    matrix: Matrix
    df: float
    notes: tuple[str, ...]
    indefinite: bool = False
    """Two-way and spatial covariances can give a negative variance."""

    def estimates(
        self, terms: Sequence[str], values: Vector, gradients: Matrix, level: float, **more: Any
    ) -> Estimates:
        """The delta method, for values with these gradients in the coefficients."""
        joint = gradients @ self.matrix @ gradients.T
        if self.indefinite and np.any(joint.diagonal() < 0):
            return self.repaired().estimates(terms, values, gradients, level, **more)
        notes = (*more.pop("notes", ()), *self.notes)
        return Estimates(
            terms=tuple(terms),
            values=values,
            covariance=joint,
            df=self.df,
            level=check_level(level),
            notes=notes,
            **more,
        )

    def repaired(self) -> "Uncertainty":
        """With negative eigenvalues set to zero, on the correlation scale so that units do not matter."""
        note = "A variance came out negative, so the covariance's negative eigenvalues were set to zero."
        warn(f"{note} This is a sign of too few clusters, or too wide a cutoff.")
        norms = np.sqrt(np.abs(self.matrix.diagonal())) + (self.matrix.diagonal() == 0)
        values, vectors = np.linalg.eigh(self.matrix / norms / norms[:, None])
        root = norms[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return Uncertainty(root @ root.T, self.df, (*self.notes, note))


def uncertainty(fit: Fit, training: Training, vcov: str | Conley | None, cluster: Any) -> Uncertainty:
    """Without `vcov`, the Bayesian covariance, or the clustered one if there are clusters."""
    if cluster is not None and vcov not in (None, "hc0", "hc1", "robust_bayes"):
        raise InputError(
            f"vcov={vcov!r} cannot be combined with cluster=. Leave vcov out, or use 'robust_bayes'."
        )
    df = fit.residual_df if fit.family.has_scale else np.inf
    if isinstance(vcov, Conley):
        result = _spatial(fit, training, vcov)
    elif cluster is not None:
        result = _clustered(fit, training, cluster)
    else:
        name = "bayes" if vcov is None else check_choice("vcov", vcov, COVARIANCES)
        result = Uncertainty(_independent(fit, training, name), df, (COVARIANCES[name],))
        if training.data.weighted and name in ("bayes", "frequentist"):
            caution = "They treat the weights as precisions; for sampling weights use vcov='robust_bayes'."
            result = replace(result, notes=(*result.notes, caution))
    if vcov == "robust_bayes":
        notes = (*result.notes, "They include the Bayesian allowance for smoothing bias.")
        result = replace(result, matrix=result.matrix + covariance.smoothing_bias(fit), notes=notes)
    trouble = []
    if fit.separated or not fit.converged:
        trouble.append("THE FIT DID NOT CONVERGE to a finite optimum.")
    if fit.interpolates:
        trouble.append("The fit reproduces the outcome almost exactly, so standard errors mean little.")
    return replace(result, notes=(*trouble, *result.notes, *training.data.notes))


def _independent(fit: Fit, training: Training, name: str) -> Matrix:
    if name == "bayes":
        return covariance.bayesian(fit)
    if name == "frequentist":
        return covariance.frequentist(fit)
    rows = training.data.rows
    meat = covariance.independent_meat(covariance.RowScores.of(fit, rows, training.target), rows)
    return covariance.sandwich(fit, meat) * (1 if name == "hc0" else fit.n / fit.residual_df)


def _clustered(fit: Fit, training: Training, cluster: Any) -> Uncertainty:
    ways = _split_ways(cluster, training.data.n_input)
    if all(isinstance(way, Role) for way in ways):
        rows, roles = training.data.rows, ways
    else:
        roles = list(_WAYS[: len(ways)])
        rows = training.with_columns(labels=dict(zip(roles, ways, strict=True)))
    matrix, counts = covariance.clustered(covariance.RowScores.of(fit, rows, training.target), rows, roles)
    note = f"Standard errors are clustered, on {' by '.join(f'{count:,}' for count in counts)} clusters."
    return Uncertainty(matrix, min(counts) - 1, (note,), indefinite=len(counts) > 1)


def _split_ways(cluster: Any, n_input: int) -> list[Any]:
    if isinstance(cluster, str | Role):
        return [cluster]
    if isinstance(cluster, list | tuple) and len(cluster) != n_input and len(cluster) <= 3:
        ways = list(cluster)
    elif hasattr(cluster, "columns"):
        ways = [cluster[name] for name in cluster.columns]
    else:
        ways = list(np.asarray(cluster).T) if np.ndim(cluster) == 2 else [cluster]
    if len(ways) not in (1, 2):
        raise InputError(f"cluster has {len(ways)} columns; clustering is one-way or two-way.")
    return ways


def _spatial(fit: Fit, training: Training, conley: Conley) -> Uncertainty:
    size = fit.coefficients.size
    require_memory(2 * fit.n * size, f"Conley's covariance of {fit.n:,} rows", "Cluster by region instead.")
    located: Rows = training.with_columns(
        numbers=dict(zip(_AXES, (conley.latitude, conley.longitude), strict=True))
    )
    rows = MemoryRows(located.collect())
    first, second = (rows.block[axis] for axis in _AXES)
    if not conley.planar and np.abs(first).max() > 90:
        raise InputError(
            "latitude must lie between -90 and 90 degrees. For other coordinates pass planar=True."
        )
    points = np.column_stack([first, second]) if conley.planar else on_sphere(first, second)
    score = covariance.RowScores.of(fit, rows, training.target)
    scores = rows.map(lambda block: {"score": score(block)})["score"]
    meat = conley_meat(scores, points, conley.cutoff, conley.taper, spherical=not conley.planar)
    reach = f"{conley.cutoff:g}{'' if conley.planar else ' km'}"
    note = f"Conley standard errors, with a {conley.taper} taper to {reach}."
    return Uncertainty(covariance.sandwich(fit, meat), np.inf, (note,), indefinite=True)
