"""Goodness of fit: residuals, the log-likelihood, the null deviance, and the degrees of freedom spent."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.base import Variable

RESIDUALS = ("deviance", "pearson", "response", "working")

_MOST_STEPS = 200
# mgcv's prior precision of a log penalty, which keeps a flat criterion from adding without bound.
_PRIOR_PRECISION = 0.1


def residuals(fit: Fit, target: Role, kind: str, block: Block) -> Matrix:
    """A column for each mean, or one for the deviance. As in R, none is divided by the scale."""
    family, y, eta = fit.family, block[target], fit.predictor(block)
    mean, units = fit.family_at(block).mean(eta), np.sqrt(family.relative_trials(block) * family.dispersion)
    gaps = family.indicators(y) - mean
    if kind == "response":
        return gaps
    if kind == "working":
        return np.asarray(gaps / family.jacobian(eta)[:, :, 0])
    if kind == "pearson":
        return np.asarray(gaps / np.sqrt(family.variance(mean)) * np.reshape(units, (-1, 1)))
    loss, score, _ = family.likelihood(y, eta)
    if family.n_predictors > 1:
        sign = np.where(mean.argmax(axis=1) == y, 1, -1)
    else:
        sign = np.sign(score if family.has_classes else gaps)[:, 0]
    return np.asarray(sign * units * np.sqrt(2 * np.maximum(loss - family.saturated_loss(y), 0)))[:, None]


def log_likelihood(fit: Fit, rows: Rows, target: Role) -> float:
    """Each row's log density, times a sampling weight that averages 1. The scale is mgcv's."""
    family = fit.family
    if family.title == "gaussian":
        scale = max(fit.deviance / fit.n, 1e-300)
    else:
        penalised = fit.deviance + float(fit.ridge @ fit.coefficients.ravel() ** 2)
        scale = family.reml_scale(penalised, fit.n, int(np.sum(fit.identified & (fit.ridge == 0))))

    def summarise(block: Block) -> tuple[float, float]:
        weight = block[WEIGHT] / family.relative_trials(block)
        densities = family.log_density(block[target], fit.predictor(block), scale, block)
        return float(weight @ densities), weight.sum()

    total, weight = rows.sum(summarise)
    return float(total * fit.n / weight)


def null_deviance(fit: Fit, offsets: Sequence[Variable], rows: Rows, target: Role) -> float:
    """Of an intercept and `offsets`. Deviances compare only if the family's own parameters are held."""
    family, design = replace(fit.family, positive_curvature=True), Design((), offsets)

    def summarise(intercept: float, block: Block) -> Matrix:
        y = block[target]
        loss, score, curvature = family.likelihood(y, design.offset(block) + intercept)
        parts = [2 * (loss - family.saturated_loss(y)), score.ravel(), curvature.ravel(), np.ones(len(y))]
        return np.asarray(np.array(parts) @ block[WEIGHT])

    intercept = rows.sum(lambda block: np.sum(fit.predictor(block) - design.offset(block))) / rows.n
    reach = np.inf if family.link == "identity" else 1.0
    for _ in range(_MOST_STEPS):
        deviance, score, curvature, weight = rows.sum(partial(summarise, intercept))
        if score**2 / curvature < 1e-8 * deviance:
            break
        intercept += np.clip(score / curvature, -reach, reach)
    return float(deviance * rows.n / weight)


def _shrinkage(fit: Fit) -> tuple[Indices, Matrix]:
    """The penalised coefficients, and sqrt(S) inv(H + S) sqrt(S) among them."""
    at = np.flatnonzero(fit.ridge > 0)
    root = np.sqrt(fit.ridge[at])
    few = np.searchsorted(at, len(fit.ridge) - fit.design.n_eliminated)
    joint = fit.inverse[np.ix_(at[:few], at[:few])] * root[:few] * root[:few, None]
    if few == len(at):
        return at, joint
    # The levels of a large factor are all but independent of each other, and of the rest.
    levels = sparse.diags_array((fit.inverse.diagonal() * fit.ridge)[at[few:]])
    return at, sparse.block_diag([sparse.csr_array(joint), levels], format="csr")


def upper_edf(fit: Fit) -> Vector:
    """The diagonal of 2F - FF, where F has the edf on its own. It allows for the bias of smoothing."""
    at, shrinkage = _shrinkage(fit)
    edf = fit.edf.copy()
    edf[at] = 1 - np.sum(shrinkage**2, axis=1)
    return edf


def spent_df(fit: Fit, chosen: Sequence[int], learned: Sequence[str] = ()) -> float:
    """For the AIC, if REML chose the penalties `chosen`, and the terms `learned` had their shape learned."""
    own = fit.family.has_scale + len(fit.family.parameters) + fit.further_df
    if not (len(chosen) or learned):
        return float(fit.edf.sum() + own)
    most = float(upper_edf(fit).sum())
    return (most if learned else min(float(fit.edf.sum()) + _choice_df(fit, chosen), most)) + own


def _choice_df(fit: Fit, chosen: Sequence[int]) -> float:
    """tr(H dV), for the posterior variance dV that uncertain penalties add (Wood, Pya and Saefken 2016)."""
    at, shrinkage = _shrinkage(fit)
    beta, scale = fit.coefficients.ravel(), fit.scale
    loadings = fit.design.loadings(np.ones_like(fit.identified))
    if loadings is None:
        shares = np.asarray(fit.design.owners(fit.family.n_predictors) == np.c_[chosen], dtype=float)
    else:
        shares = (loadings * fit.penalties[:, None])[list(chosen)] / np.maximum(fit.ridge, 1e-300)
    pulls = shares * fit.ridge * beta
    moves, slopes, shares = (fit.inverse @ pulls.T).T, pulls @ beta, shares[:, at]
    overlap = shares @ shrinkage**2 @ shares.T
    bend = np.diag(slopes) - 2 * moves @ pulls.T
    if fit.family.has_scale:
        bend -= np.outer(slopes, slopes) / (scale * fit.residual_df)
    of_prior = shares @ shares.T - np.diag(shares.sum(axis=1))
    values, vectors = np.linalg.eigh(
        bend / scale + np.diag(shares @ shrinkage.diagonal()) - overlap + of_prior
    )
    precisions = np.maximum(values / 2, 0)
    of_mean = (moves @ pulls.T - (moves * fit.ridge) @ moves.T) / scale
    of_spread = (overlap - shares @ (shrinkage * (shrinkage @ shrinkage)) @ shares.T) / 4
    first, second = (np.sum(vectors * (each @ vectors), axis=0) for each in (of_mean, of_spread))
    determined = precisions > 1e-8
    return float(
        np.sum(first[determined] / precisions[determined]) + second @ (1 / (precisions + _PRIOR_PRECISION))
    )
