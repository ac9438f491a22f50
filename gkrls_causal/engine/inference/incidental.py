"""The bias that the noisy effects of small groups cause in a model of probabilities."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Rows, length
from gkrls_causal.engine.families.probabilities import BinomialCounts
from gkrls_causal.engine.families.single import Binomial
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import RowScores, nudged
from gkrls_causal.engine.terms.linear import FixedEffect, RandomEffect
from gkrls_causal.findings import thresholds

_STEP = 1e-2
# With less information an effect is infinite, and its level says nothing of the classes that it lacks.
_NO_INFORMATION = 1e-3


def outcomes_per_effect(fit: Fit) -> float:
    """In a model of probabilities, for each fixed effect. A precise share counts as several."""
    family, levels = fit.family, fit.design.where(lambda term: isinstance(term, FixedEffect)).sum()
    if not (levels and (family.has_classes or isinstance(family, BinomialCounts))):
        return np.inf
    return float(
        fit.n
        * (family.mean_trials / np.clip(fit.scale, 1e-12, 1) if isinstance(family, BinomialCounts) else 1)
        / levels
    )


def incidental_factors(fit: Fit) -> list[FixedEffect]:
    """The fixed effects, if they are many enough to bias the coefficients."""
    terms = [term for term in fit.design.terms if isinstance(term, FixedEffect)]
    is_many = sum(term.size for term in terms) >= thresholds.MANY_FIXED_EFFECTS * outcomes_per_effect(fit)
    return terms if is_many else []


def incidental_score(scores: RowScores, rows: Rows) -> Vector:
    """Minus the bias of the score that noisy fixed effects cause (Fernandez-Val and Weidner 2016).

    If a row's effects have the variance q, its chance p of each class is too large by about q p'' / 2. The
    score of that class has the same excess.
    """
    fit, target, design = scores.fit, scores.target, scores.fit.design.unwhitened
    terms, family = incidental_factors(fit), fit.family
    chances = family if family.name in ("ordered", "multinomial") else Binomial(family.link)

    def by_level(block: Block) -> tuple[Array, ...]:
        weight, information = _information(scores, block)
        noise = information * (fit.scale * weight / family.relative_trials(block))[:, None, None]
        both = np.stack([noise, information], axis=1)
        return tuple(_totals(x.factor(block), both, len(x.seen)) for x in terms)

    variances = []
    for totals in rows.sum(by_level):
        values, vectors = np.linalg.eigh(totals[:, 1])
        scaled = vectors / np.where(values > _NO_INFORMATION, values, np.inf)[:, None]
        inverse = scaled @ vectors.swapaxes(1, 2)
        variances.append(inverse @ totals[:, 0] @ inverse)

    def summarise(block: Block) -> Vector:
        total = np.zeros(fit.coefficients.size + scores.n_cuts)
        variance = np.sum([each[x.factor(block)] for x, each in zip(terms, variances, strict=True)], axis=0)
        excess = _excess(chances.mean, fit.predictor(block), variance)
        excess = np.hstack([-excess, excess]) if excess.shape[1] == 1 else excess
        for code, each in enumerate(excess.T):
            matrix, score, by_cut = scores.factors(
                design, block | {target: np.full(length(block), code * 1.0)}
            )
            total += np.append(design.outward(matrix.totals(score * each[:, None])), each @ by_cut)
        return total

    return rows.sum(summarise)


def modal_score(scores: RowScores, rows: Rows, terms: Sequence[RandomEffect]) -> Vector:
    """What the score gains when it is averaged over random effects that were held at their modes.

    One step along it leads to the maximum of Laplace's approximation.
    """
    fit, design = scores.fit, scores.fit.design.unwhitened

    def slopes(term: RandomEffect, block: Block) -> Array:
        return np.reshape(1.0 if term.slope is None else term.slope(block) ** 2, (-1, 1, 1))

    def by_level(block: Block) -> tuple[Array, ...]:
        information = _information(scores, block)[1]
        return tuple(_totals(x.factor(block), information * slopes(x, block), x.size) for x in terms)

    ridges, starts = fit.ridge.reshape(fit.coefficients.shape), {x: at.start for x, at in fit.design.placed}
    variances = [
        np.linalg.inv(totals + np.diag(ridges[:, starts[x]]))
        for x, totals in zip(terms, rows.sum(by_level), strict=True)
    ]

    def gradients(block: Block, eta: Matrix) -> Matrix:
        y = block[scores.target]
        by_cut = [
            np.subtract(*(x.family_at(block).likelihood(y, eta).loss for x in (below, above))) / gap
            for above, below, gap in nudged(fit, scores.n_cuts)
        ]
        return np.column_stack([fit.family_at(block).likelihood(y, eta).score, *by_cut])

    def summarise(block: Block) -> Vector:
        parts = [each[x.factor(block)] * slopes(x, block) for x, each in zip(terms, variances, strict=True)]
        excess = _excess(partial(gradients, block), fit.predictor(block), np.sum(parts, axis=0))
        score, by_cut = np.hsplit(
            excess * (block[WEIGHT] * scores.normaliser)[:, None], [fit.family.n_predictors]
        )
        return np.append(design.outward(design.matrix(block).totals(score)), by_cut.sum(axis=0))

    return rows.sum(summarise)


def _information(scores: RowScores, block: Block) -> tuple[Vector, Array]:
    """Each row's weight, and its weighted information."""
    fit, weight = scores.fit, block[WEIGHT] * scores.normaliser
    own = fit.family_at(block).information(block[scores.target], fit.predictor(block))
    return weight, own * weight[:, None, None]


def _totals(codes: Array, values: Array, size: int) -> Array:
    totals = np.zeros((size, *values.shape[1:]))
    np.add.at(totals, codes, values)
    return totals


def _excess(function: Callable[[Matrix], Matrix], eta: Matrix, variance: Array) -> Matrix:
    """To second order, what an error in `eta` with each row's `variance` adds to the function's mean."""
    values, vectors = np.linalg.eigh(variance)
    centre, total = function(eta), 0.0
    for value, step in zip(values.T, _STEP * np.moveaxis(vectors, 2, 0), strict=True):
        total += value[:, None] * (function(eta + step) + function(eta - step) - 2 * centre)
    return np.asarray(total / (2 * _STEP**2))
