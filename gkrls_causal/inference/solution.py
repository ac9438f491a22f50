"""Estimates with their covariance, their pooling over repeats and imputations, and Wald's test of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.findings.records import Finding, merged

_TINY = 1e-300


@dataclass(frozen=True)
class Solution:
    """Estimates and their covariance, which it unpacks to."""

    values: Vector
    covariance: Matrix
    df: Vector | float = np.inf
    """The degrees of freedom of each estimate."""
    test_df: float = np.inf
    """Those of the joint test that was asked for."""
    findings: tuple[Finding, ...] = ()
    method: str = "sandwich"
    """The name of the rule that gave the covariance."""

    def __iter__(self) -> Iterator[Array]:
        return iter((self.values, self.covariance))

    def transform(self, values: Vector, jacobian: Matrix) -> "Solution":
        """The delta method. Each new estimate gets the fewest degrees of freedom of those that it uses."""
        df = np.where(jacobian != 0, self.df, np.inf).min(axis=1)
        return replace(self, values=values, covariance=jacobian @ self.covariance @ jacobian.T, df=df)

    def select(self, terms: slice) -> "Solution":
        return self.transform(self.values[terms], np.eye(len(self.values))[terms])

    def among(self, known: Mask) -> "Solution":
        """As the terms `known` of a longer list, whose other terms are NaN."""
        size = len(known)
        values, covariance = np.full(size, np.nan), np.full((size, size), np.nan)
        df = np.full(size, np.max(self.df))
        values[known], covariance[np.ix_(known, known)], df[known] = self.values, self.covariance, self.df
        return replace(self, values=values, covariance=covariance, df=df)


def median_rule(solutions: Sequence[Solution]) -> Solution:
    """Pool repeats: the median estimate, and the median of each variance plus squared distance from it.

    This is the rule of Chernozhukov et al. (2018), term by term. Medians of covariances need not form a
    covariance matrix, so the correlations are those of the repeats whose variances are nearest the medians.
    """
    if len(solutions) == 1:
        return solutions[0]
    values = np.median([each.values for each in solutions], axis=0)
    spreads = np.array(
        [each.covariance + np.outer(each.values - values, each.values - values) for each in solutions]
    )
    own = np.einsum("rjj->rj", spreads)
    variances = np.median(own, axis=0)
    gaps = np.abs(np.log((own + _TINY) / (variances + _TINY))).sum(axis=1)
    typical = spreads[gaps <= np.median(gaps)].mean(axis=0)
    scale = np.sqrt(np.divide(variances, np.diag(typical), out=np.zeros(len(values)), where=variances > 0))
    return Solution(
        values,
        typical * np.outer(scale, scale),
        np.median([np.broadcast_to(each.df, len(values)) for each in solutions], axis=0),
        float(np.median([each.test_df for each in solutions])),
        _pooled_findings(solutions),
        next((each.method for each in solutions if each.method != "sandwich"), "sandwich"),
    )


def rubins_rules(solutions: Sequence[Solution]) -> Solution:
    """Pool imputations: the mean estimate, and the mean covariance plus (1 + 1 / m) times the estimates'."""
    m, values = len(solutions), np.array([each.values for each in solutions])
    centred = values - values.mean(axis=0)
    between = (1 + 1 / m) * centred.T @ centred / (m - 1)
    total = np.mean([each.covariance for each in solutions], axis=0) + between
    share = between.diagonal() / (total.diagonal() + _TINY)
    complete = np.median([np.broadcast_to(each.df, len(share)) for each in solutions], axis=0)
    return Solution(
        values.mean(axis=0),
        total,
        imputation_df(share, m, complete),
        float(imputation_df(share.mean(keepdims=True), m, np.median([x.test_df for x in solutions]))[0]),
        _pooled_findings(solutions),
        next((each.method for each in solutions if each.method != "sandwich"), "sandwich"),
    )


def _pooled_findings(solutions: Sequence[Solution]) -> tuple[Finding, ...]:
    """Each repeat has its own share of the variance that is due to imbalance. The middle one is reported."""
    found = [finding for each in solutions for finding in each.findings]
    shares = sorted((x for x in found if x.code == "imbalance"), key=lambda x: x.values["share"])
    return merged(shares[len(shares) // 2] if x.code == "imbalance" else x for x in found)


def is_imputed(findings: Sequence[Finding]) -> bool:
    """Whether the repeats behind a result with these findings are imputations."""
    return any(finding.code == "multiple_imputation" for finding in findings)


def imputation_df(share: Vector, m: int, complete: Vector | float) -> Vector:
    """Barnard and Rubin's (1999), if this `share` of the variance is due to the missing values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(np.isinf(complete), np.inf, complete * (1 - 2 / (complete + 3)) * (1 - share))
        return np.asarray(1 / (share**2 / (m - 1) + 1 / observed))


def wald_p_value(values: Vector, covariance: Matrix, df: float) -> float:
    """The test that all `values` are zero; NaN if there are too few clusters to make it."""
    size, errors = len(values), np.sqrt(np.diag(covariance))
    if size >= df + 1 or not errors.all():
        return np.nan
    statistic = values / errors @ np.linalg.pinv(covariance / np.outer(errors, errors)) @ (values / errors)
    return wald_tail(statistic, size, df)


def p_in_words(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def wald_tail(statistic: float, size: int, df: float) -> float:
    """The chance of a larger Wald statistic in `size` terms: chi-squared, or Hotelling's at finite `df`."""
    if np.isinf(df):
        return float(chdtrc(size, statistic))
    return float(fdtrc(size, df - size + 1, statistic * (df - size + 1) / (df * size)))
