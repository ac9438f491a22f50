"""Integrating one random effect out of a model of probabilities, by adaptive Gauss-Hermite quadrature.

A penalised fit holds each level's effect at its mode. Where levels have few rows, much of each effect is then
missing from the linear predictor, and that flattens every other coefficient.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import logsumexp, roots_hermitenorm, softmax

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows, length
from gkrls_causal.engine.families.probabilities import BinomialCounts
from gkrls_causal.engine.families.single import Family
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.matrices import Gram
from gkrls_causal.engine.solvers.laplace import Passes
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.linear import RandomEffect

_NODES, _WEIGHTS = roots_hermitenorm(17)
_MOST_ROUNDS = 8
# In standard errors.
_SETTLED = 0.02
_STEP = 1e-5
_SAMPLED_ROWS = 4000


@dataclass(frozen=True)
class EffectSpread:
    """The posterior SD of what a random effect adds to each row. The last of `sds` is for a new level."""

    factor: Variable
    slope: Variable | None
    sds: Vector

    def __call__(self, block: Block) -> Vector:
        sds = self.sds[self.factor(block)]
        return np.asarray(sds if self.slope is None else sds * np.abs(self.slope(block)))


def attenuations(fit: Fit, rows: Rows) -> dict[RandomEffect, float]:
    """By what share each random effect that is held at its modes shrinks the other coefficients.

    An error of variance v shrinks a logit's slopes by the factor (1 + 0.35 v)^(-1/2) (Zeger, Liang and
    Albert 1988). For the other links 0.35 is about 1.
    """
    family, found = fit.family, {}
    if family.has_scale or not (family.has_classes or isinstance(family, BinomialCounts)):
        return {}
    for term, at in fit.design.placed:
        if isinstance(term, RandomEffect) and (fit.blur is None or fit.blur.name != term.label):
            sds = (fit.information.diagonal() + fit.ridge)[at] ** -0.5
            spread = EffectSpread(term.factor, term.slope, sds)
            variance = np.mean(spread(rows.sample(_SAMPLED_ROWS, np.random.default_rng(0))) ** 2)
            found[term] = float(1 - (1 + (0.35 if family.link == "logit" else 1) * variance) ** -0.5)
    return found


class _Slopes(NamedTuple):
    """Of the marginal log-likelihood, in the coefficients of the raw columns and in any cut points."""

    gradient: Matrix
    by_cut: Vector
    cross: Matrix | None
    """The derivative of `gradient` in the log of the effect's SD."""
    gram: Gram | None


def _level_weights(family: Family, term: RandomEffect, rows: Rows) -> Vector:
    """The part of the sampling weights that goes outside each level's integral.

    Inside it a weight would pass for further rows, and inflate the effect's SD and every slope. What is left
    there adds up to the level's effective number of rows (Pfeffermann and colleagues 1998).
    """

    def totals(block: Block) -> tuple[float, Matrix]:
        weight, codes = block[WEIGHT] / family.relative_trials(block), term.factor(block)
        return block[WEIGHT].sum(), np.array([np.bincount(codes, weight**x, term.size) for x in (1, 2)])

    total, (sums, squares) = rows.sum(totals)
    return np.asarray(np.divide(squares * rows.n, sums * total, out=np.ones(term.size), where=sums > 0))


class _Marginal:
    """The likelihood with the effect summed over `nodes`, which has a row for each level."""

    def __init__(self, fit: Fit, term: RandomEffect, rows: Rows, target: Role) -> None:
        self.term, self.rows, self.chunks = term, rows, Passes(fit.design, rows, target).chunks
        self.design, self.level_weights = self.chunks.design, _level_weights(fit.family, term, rows)

    def place(self, means: Vector, sds: Vector) -> None:
        self.nodes = means[:, None] + sds[:, None] * _NODES
        self.log_weights = np.log(_WEIGHTS * sds[:, None]) + _NODES**2 / 2

    def logs(self, family: Family, beta: Vector, sd: float) -> Matrix:
        """Each node's part in each level's likelihood. `beta` is zero for the effect itself."""
        chunks, term, nodes, point = self.chunks, self.term, self.nodes, self.design.inward(beta[None])

        def losses(block: Block) -> Matrix:
            _, y, eta, weight = chunks(block, point)
            places = (weight, (term.factor(block), np.arange(length(block))))
            loss = _at_nodes(family, y, eta + term.raw(block) @ nodes)[0]
            return np.asarray(sparse.csr_array(places, shape=(len(nodes), len(y))) @ loss)

        loss = self.rows.sum(losses) / self.level_weights[:, None]
        return np.asarray(self.log_weights - (nodes / sd) ** 2 / 2 - np.log(sd) - loss)

    def slopes(self, family: Family, beta: Vector, sd: float, posterior: Matrix, curved: bool) -> _Slopes:
        """Fisher's identity makes each the posterior mean of the slope at the nodes."""
        chunks, term, nodes, point = self.chunks, self.term, self.nodes, self.design.inward(beta[None])
        squares = (nodes / sd) ** 2
        squares -= np.sum(posterior * squares, axis=1, keepdims=True)

        def summarise(block: Block) -> _Slopes:
            matrix, y, eta, weight = chunks(block, point)
            codes, eta = term.factor(block), eta + term.raw(block) @ nodes
            shares, by_cut = posterior[codes] * weight[:, None], []
            _, score, curvature = _at_nodes(family, y, eta)
            for step in _STEP * np.eye(len(family.parameters)):
                up, down = (family.with_parameters(family.parameters + x) for x in (step, -step))
                by_cut.append(np.vdot(shares, _at_nodes(down, y, eta)[0] - _at_nodes(up, y, eta)[0]))
            gradient = matrix.totals(np.sum(shares * score, axis=1, keepdims=True))
            found = _Slopes(gradient, np.array(by_cut) / (2 * _STEP), None, None)
            if not curved:
                return found
            cross = matrix.totals(np.sum(shares * score * squares[codes], axis=1, keepdims=True))
            return found._replace(cross=cross, gram=matrix.gram(np.sum(shares * curvature, axis=1)))

        return self.rows.sum(summarise)


def _at_nodes(family: Family, y: Vector, eta: Matrix) -> list[Array]:
    return [x.reshape(eta.shape) for x in family.likelihood(np.repeat(y, eta.shape[1]), eta.reshape(-1, 1))]


def integrated(fit: Fit, term: RandomEffect, rows: Rows, target: Role) -> Fit:
    """The fit that maximises the likelihood with `term` integrated out, at the other terms' penalties."""
    own, marginal = fit.where(lambda each: each is term), _Marginal(fit, term, rows, target)
    free, n_cuts = np.flatnonzero(fit.identified & ~own), len(fit.family.parameters)
    ridge, outward, weights = fit.ridge[free], marginal.design.outward, marginal.level_weights
    # The search is in units of about a standard error, in which it takes few steps.
    root = np.linalg.cholesky(np.asarray(fit.inverse[np.ix_(free, free)]))
    units = np.append(np.full(n_cuts, 2 / np.sqrt(fit.n)), 2 / np.sqrt(term.size))
    origin = np.append(fit.family.parameters, -np.log(fit.ridge[own][0]) / 2)

    def unpacked(point: Vector) -> tuple[Family, Vector, float]:
        beta, (*cuts, log_sd) = np.zeros(len(own)), origin + units * point[len(free) :]
        beta[free] = fit.coefficients[0, free] + root @ point[: len(free)]
        return fit.family.with_parameters(np.array(cuts)), beta, float(np.exp(log_sd))

    def objective(point: Vector) -> tuple[float, Vector]:
        family, beta, sd = unpacked(point)
        logs = marginal.logs(family, beta, sd)
        posterior = softmax(logs, axis=1)
        slopes = marginal.slopes(family, beta, sd, posterior, curved=False)
        by_beta = outward(slopes.gradient)[0, free] - ridge * beta[free]
        by_sd = np.vdot(posterior * weights[:, None], (marginal.nodes / sd) ** 2) - weights.sum()
        loss = beta[free] ** 2 @ ridge / 2 - np.sum(weights * logsumexp(logs, axis=1))
        return float(loss), -np.append(by_beta @ root, units * np.append(slopes.by_cut, by_sd))

    point = np.zeros(len(free) + len(units))
    means, sds = fit.coefficients[0, own], (fit.information.diagonal() + fit.ridge)[own] ** -0.5
    for _ in range(_MOST_ROUNDS):
        marginal.place(means, sds)
        best = minimize(
            objective, point, jac=True, method="L-BFGS-B", options={"gtol": _SETTLED / 4, "ftol": 0}
        )
        moved, point = np.abs(best.x - point).max(), best.x
        family, beta, sd = unpacked(point)
        posterior = softmax(marginal.logs(family, beta, sd), axis=1)
        means = np.sum(posterior * marginal.nodes, axis=1)
        sds = np.maximum(np.sqrt(np.sum(posterior * (marginal.nodes - means[:, None]) ** 2, axis=1)), sds / 4)
        if moved < _SETTLED:
            break

    slopes, penalties = marginal.slopes(family, beta, sd, posterior, curved=True), fit.penalties.copy()
    assert slopes.gram is not None and slopes.cross is not None
    beta[own], penalties[fit.design.penalty_labels.index(term.label)] = means, sd**-2
    spread, level_weights = EffectSpread(term.factor, term.slope, np.append(sds, sd)), np.ones(len(own))
    level_weights[own] = weights
    found = replace(
        fit,
        family=family,
        coefficients=beta[None],
        penalties=penalties,
        information=marginal.design.outward_gram(slopes.gram),
        deviance=Passes(fit.design, rows, target).expand(family, beta[None]).deviance,
        converged=fit.converged and bool(moved < _SETTLED),
        blur=Variable(term.label, term.sources, compute=spread),
        level_weights=level_weights,
    )
    # Louis's (1982) information in the log of the SD, less what the coefficients explain of it.
    cross, squares = np.where(own, 0, outward(slopes.cross)[0]), (marginal.nodes / sd) ** 2
    mean, move = np.sum(posterior * squares, axis=1), found.inverse @ cross
    precision = weights @ (2 * mean + mean**2 - np.sum(posterior * squares**2, axis=1)) - cross @ move
    precision *= weights.sum() / (weights @ weights)
    return replace(found, tuning_error=np.where(own, 0, move) / np.sqrt(max(precision, 1.0)))
