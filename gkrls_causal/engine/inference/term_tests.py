"""Tests that a penalised term is zero."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse, special
from scipy.optimize import brentq

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows, length, subset
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.base import Multiplier
from gkrls_causal.engine.terms.linear import RandomEffect

# The score test looks for a term in about this many of its smoothest directions.
_RANKS = (1, 4, 16, 64)
_SPANNED = 1e-9
_ALONE = 1e-6
# All are steep enough to fall away from the saddle. The first leans so that exp(-s x) decays too.
_RAYS = np.exp(1j * np.pi / 8 * np.array([[3], [4], [5]]))
_STEP = 0.125
_DISTANCES = np.exp(np.arange(-18, 18, _STEP))
_NEGLIGIBLE = 1e-12


def wald_test(fit: Fit, at: Indices, covariance: Matrix, rank: float, df: float) -> tuple[float, float]:
    """The statistic and p-value for the term's values at the rows, of a fractional rank (Wood 2013a)."""
    sizes, axes = np.linalg.eigh(fit.information[np.ix_(at, at)])
    root = (axes * np.sqrt(np.maximum(sizes, 0))).T
    variances, axes = np.linalg.eigh(root @ covariance[np.ix_(at, at)] @ root.T)
    kept = np.flatnonzero(variances > 1e-14 * variances[-1])[::-1]
    z = np.append(root @ fit.coefficients.ravel()[at] @ axes[:, kept] / np.sqrt(variances[kept]), 0)
    whole, part = divmod(float(np.clip(rank, 1, len(kept))), 1)
    k = int(whole)
    statistic = float(z[:k] @ z[:k] + part * z[k] ** 2)
    # The last two directions share the fraction. Their signs are arbitrary, so both choices count.
    cross, spread = np.sqrt(2 * part * (1 - part)) * z[k - 1] * z[k], np.sqrt(1 - part**2)
    weights = np.append(np.ones(k - 1), [(1 + part + spread) / 2, (1 + part - spread) / 2])
    return statistic, sum(chi_square_tail(statistic + x, weights, df) for x in (cross, -cross)) / 2


def ratio_test(fit: Fit, at: Indices, random: Mask, df: float) -> tuple[float, float]:
    """The likelihood ratio for a term that is all penalised, at the fitted penalties (Wood 2013b).

    The other coefficients that are `random` vary along with the noise.
    """
    units = np.zeros((len(random), len(at)))
    units[at, np.arange(len(at))] = 1
    columns = fit.inverse @ units
    variances, axes = np.linalg.eigh(columns[at])
    whitener = axes / np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))
    columns = columns @ whitener
    covariance = columns.T @ (fit.information @ columns + (fit.ridge * random)[:, None] * columns)
    statistic = float(np.sum((fit.coefficients.ravel()[at] @ whitener) ** 2) / fit.scale)
    weights = np.linalg.eigvalsh(covariance)
    return statistic, chi_square_tail(statistic, weights, df) if weights[-1] > 0 else np.nan


@dataclass(frozen=True)
class AddedScores:
    """The scores of a term that the fit `null` lacks, less what the fit's own columns explain of them."""

    null: Fit
    added: Design
    target: Role
    normaliser: float
    total: Vector
    information: Matrix
    """The covariance of `total` at unit scale, if the model is right and its penalised terms are random."""
    projection: Matrix
    least: float
    """Information below this is rounding error."""
    level: Multiplier | None = None
    """If given, the columns of both designs are zero outside it."""

    @classmethod
    def of(
        cls, null: Fit, added: Design, rows: Rows, target: Role, level: Multiplier | None = None
    ) -> "AddedScores":
        family, count = null.family, null.family.n_predictors

        def summarise(whole: Block) -> tuple[Vector, Matrix, Matrix, float]:
            block = whole if level is None else subset(whole, np.flatnonzero(level(whole)))
            y, eta, weight = block[target], null.predictor(block), block[WEIGHT]
            own, new = null.design.matrix(block), added.matrix(block).toarray()
            information = family.information(y, eta) * weight[:, None, None]
            grams: list[list[Matrix]] = [[] for _ in range(count)]
            crosses: list[list[Matrix]] = [[] for _ in range(count)]
            for a, b in product(range(count), repeat=2):
                weighted = new * information[:, a, b, None]
                grams[a].append(weighted.T @ new)
                crosses[a].append(own.totals(weighted))
            total = (family.likelihood(y, eta).score * weight[:, None]).T @ new
            return total.ravel(), np.block(grams), np.block(crosses), whole[WEIGHT].sum()

        total, gram, cross, weight = rows.sum(summarise)
        normaliser = rows.n / weight
        projection = (null.inverse @ (normaliser * cross.T)).T
        information = normaliser * (gram - projection @ cross.T)
        least = _SPANNED * normaliser * np.tile(added.owners() >= 0, count) @ gram.diagonal()
        return cls(null, added, target, normaliser, normaliser * total, information, projection, least, level)

    def __call__(self, block: Block) -> Matrix:
        if self.level is None:
            return self._of_rows(block)
        scores, rows = np.zeros((length(block), len(self.total))), np.flatnonzero(self.level(block))
        scores[rows] = self._of_rows(subset(block, rows))
        return scores

    def _of_rows(self, block: Block) -> Matrix:
        null, own = self.null, self.null.design.matrix(block)
        score = null.family.likelihood(block[self.target], null.predictor(block)).score
        score = score * (block[WEIGHT] * self.normaliser)[:, None]
        new, parts = self.added.matrix(block).toarray(), np.hsplit(self.projection, score.shape[1])
        explained = sum(own.times(part) * each[:, None] for part, each in zip(parts, score.T, strict=True))
        return np.asarray(np.hstack([new * each[:, None] for each in score.T]) - explained)

    def totals(self, block: Block, members: sparse.csr_array) -> Matrix:
        return np.asarray(members @ self(block))

    def p_value(self, meat: Callable[["AddedScores"], Matrix] | None) -> float:
        """Variance-component score tests (Lin 1997) at several penalties, joined by Cauchy's rule.

        Neither the columns nor the penalties depend on the outcome, and the term is not fitted, so it
        cannot soak up the noise that a sandwich has to measure. Without `meat`, the model's is used.
        """
        null, sizes = self.null, np.maximum(self.information.diagonal(), 0)
        penalised = np.tile(self.added.owners() >= 0, null.family.n_predictors)
        # A column that has no penalty is put among the smoothest.
        lead = np.divide(sizes[penalised].sum(), sizes, out=np.zeros(len(sizes)), where=sizes > self.least)
        scales = np.where(penalised, 1, np.sqrt(lead))
        values, axes = np.linalg.eigh(self.information * scales * scales[:, None])
        kept = np.flatnonzero(values > self.least)[::-1][: 4 * _RANKS[-1]]
        if not len(kept):
            return np.nan
        values, axes = values[kept], axes[:, kept] * scales[:, None]
        if meat is None:
            covariance = null.scale * np.diag(values)
        else:
            bias = axes.T @ self.projection
            covariance = null.scale * (bias * null.ridge * null.design_effects) @ bias.T
            covariance += axes.T @ meat(self) @ axes
        found = []
        for rank in np.unique(np.minimum(_RANKS, len(kept))):
            roots = (values + values[rank - 1]) ** -0.5
            weights = np.linalg.eigvalsh(covariance * roots * roots[:, None])
            found.append(chi_square_tail(float(np.sum((self.total @ axes * roots) ** 2)), weights))
        # One p-value near 1 would otherwise cancel another near 0.
        cauchy = np.mean(1 / np.tan(np.pi * np.clip(found, 1e-300, 0.99)))
        return float(np.arctan2(1, cauchy) / np.pi)


def between_levels(scores: AddedScores, rows: Rows) -> float:
    """The p-value of a random effect: the spread of its levels' scores, against the noise within levels.

    A sandwich at the null would count the effect itself as noise. This is a score test in the form of an
    analysis of variance with unequal variances (Brunner, Dette and Munk 1997). It is NaN if the levels have
    too few rows to show their noise.
    """
    null, (term,) = scores.null, scores.added.terms
    assert isinstance(term, RandomEffect)

    def parts(block: Block) -> tuple[Indices, Vector, Vector]:
        y, eta, weight = block[scores.target], null.predictor(block), block[WEIGHT] * scores.normaliser
        x = term.slope(block) if term.slope else np.ones(len(y))
        score, information = null.family.likelihood(y, eta).score, null.family.information(y, eta)
        return term.factor(block), weight * x * score[:, 0], weight * x**2 * information[:, 0, 0]

    def by_level(codes: Indices, *columns: Vector) -> Matrix:
        return np.array([np.bincount(codes, each, term.size) for each in columns])

    totals, sizes = rows.sum(lambda block: by_level(*parts(block)))
    sizes = np.maximum(sizes, 1e-300)

    def within(block: Block) -> Matrix:
        codes, score, information = parts(block)
        share = information / sizes[codes]
        squares = (score - share * totals[codes]) ** 2 / np.maximum(1 - share, _ALONE)
        return by_level(codes, squares, share**2, share > 0)

    noise, concentration, counts = rows.sum(within)
    is_seen = (counts > 1) & (concentration < 1 - _ALONE)
    left = scores.information.diagonal()
    # The other terms have taken some degrees of freedom from within the levels.
    spare = np.sum(counts[is_seen] - 1)
    free = spare - max(rows.n - null.residual_df - np.sum((1 - left / sizes)[counts > 0]), 0)
    if free < 1 or left.max() <= scores.least:
        return np.nan
    roots = (sizes + np.median(sizes[counts > 0])) ** -0.5
    ratios, dfs = (noise / sizes)[is_seen] * spare / free, (1 / concentration[is_seen] - 1) * free / spare
    dfs = np.maximum(dfs, free / spare)
    stakes = (np.maximum(left, 0) * roots**2)[is_seen] + 1e-300
    pooled = np.average(ratios, weights=stakes)
    if pooled <= 0:
        return np.nan
    # The levels' variances keep only as much of their spread as chance does not explain.
    spread = np.average((ratios - pooled) ** 2, weights=stakes)
    chance = np.average(2 * ratios**2 / (dfs + 2), weights=stakes)
    own = np.full(term.size, pooled)
    own[is_seen] += (ratios - pooled) * np.sqrt(1 - chance / max(spread, chance))
    df = (stakes @ ratios) ** 2 / np.sum((stakes * ratios) ** 2 / dfs)
    scaled = roots * np.sqrt(own)
    weights = np.linalg.eigvalsh(scores.information * scaled * scaled[:, None])
    return chi_square_tail(float(np.sum((scores.total * roots) ** 2)), weights, df)


def after_search(p_value: float, n_parameters: int) -> float:
    """Scheffe's allowance for a test whose columns were shaped by so many fitted parameters."""
    return float(special.chdtrc(n_parameters + 1, special.chdtri(1, p_value)))


def chi_square_tail(x: float, weights: Vector, df: float = np.inf) -> float:
    """P(sum_j weights_j chi^2_1 > x chi^2_df / df), for positive weights.

    The moment generating function is inverted along a ray from its saddle point, where the integrand does not
    oscillate, so that even a tiny tail has several correct digits.
    """
    if x <= _NEGLIGIBLE * weights.max():
        return 1.0
    x, weights = x / weights.max(), weights[weights > _NEGLIGIBLE * weights.max()] / weights.max()
    counts, is_upper = np.ones(len(weights)), x > weights.sum()
    least = -(len(weights) + 2) / x
    if np.isfinite(df):
        weights, counts, least, x = np.append(weights, -x / df), np.append(counts, df), -df / x / 2, 0.0

    def slope(s: float) -> float:
        return float(counts @ (weights / (1 - 2 * weights * s)) - x - 1 / s)

    end = 0.5 if is_upper else least
    near, far = end * 1e-30, end * (1 - 1e-15)
    if slope(near) * slope(far) > 0:
        return float(not is_upper)
    saddle = brentq(slope, near, far, rtol=1e-12, xtol=1e-300, maxiter=500)
    width = (2 * counts @ (weights / (1 - 2 * weights * saddle)) ** 2 + saddle**-2) ** -0.5
    steps = width * _DISTANCES * (_RAYS[:1] if x else _RAYS)
    path = saddle + steps
    logs = -np.log(1 - 2 * path[:, :, None] * weights) @ counts / 2 - path * x
    values = np.exp(np.minimum(logs.real, 300) + 1j * logs.imag) * steps / path
    smoothest = values[np.abs(np.diff(values, 4)).sum(axis=1).argmin()]
    return float(np.clip(_STEP / np.pi * smoothest.sum().imag + (not is_upper), 0, 1))
