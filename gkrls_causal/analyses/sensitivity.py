"""Bounds on the bias from a confounder that was left out (Chernozhukov et al., "Long story short").

|bias| <= |rho| * sqrt(cf_y * cf_d / (1 - cf_d)) * sigma * nu, where sigma^2 is the variance of the outcome's
residual and nu^2 the second moment of the Riesz representer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from gkrls_causal.annotations import Positions
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.crossfit.scores import HasRepresenter, Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, merged, note
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.arguments import covariate_names
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_number
from gkrls_causal.results.estimates import critical_value
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Column, Table

_ALMOST_ALL = 1 - 1e-12


class Elements(NamedTuple):
    """One repeat's estimate and sigma * nu, with their joint covariance."""

    solution: Solution
    sigma2: float
    nu2: float


def _joint_score(scores: HasRepresenter, term: int, block: Block) -> LinearScore:
    effect, (residual, weight, square) = scores.term_score(block, term), scores.representer(block, term)
    offset = np.column_stack([effect.offset, residual**2, -effect.slope, square, weight**2])
    slope, loading = np.full(offset.shape, -1.0), np.zeros(offset.shape)
    slope[:, 0], loading[:, 0] = effect.slope, effect.loading
    imbalance = None if effect.imbalance is None else effect.imbalance * np.eye(offset.shape[1])[0, :, None]
    return LinearScore(slope, offset, loading=loading, imbalance=imbalance)


def _second_moment(debiased: float, plain: float) -> Vector:
    """The shares of these two estimates of nu^2 in the one that is used.

    The debiased one falls short by the weights' squared error, so one extreme row can take it to zero, and
    the bounds with it. Their mean is what the weights' model itself expects, whichever rows were treated.
    """
    if (expected := (debiased + plain) / 2) <= 0:
        return np.array([0.0, 1.0])
    return np.array([1.0, 0.0] if debiased >= thresholds.LEAST_SECOND_MOMENT * expected else [0.5, 0.5])


def elements(study: Study, repeats: Sequence[Repeat[HasRepresenter]], term: int) -> list[Elements]:
    found = []
    for each in repeats:
        joint = solve(each.influence.rows, partial(_joint_score, each.scores, term), study.clusters)
        theta, sigma2, share = joint.values[:3]
        mixing = _second_moment(*joint.values[3:])
        square = mixing @ joint.values[3:]
        reach = np.sqrt(sigma2 * square) / share
        jacobian = np.zeros((2, 5))
        jacobian[0, 0] = 1
        jacobian[1, 1:] = reach * np.array([0.5 / sigma2, -1 / share, *(0.5 * mixing / square)])
        found.append(Elements(joint.transform(np.array([theta, reach]), jacobian), sigma2, square / share**2))
    return found


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Summarised):
    """How far a confounder that was left out could move an estimate.

    Attributes
    ----------
    term : str
        The estimate that it concerns.
    cf_y : float
        The share of the outcome's residual variance that the confounder would explain.
    cf_d : float
        The share of the Riesz representer's variation that it would explain.
    rho : float
        The correlation of those two errors.
    null : float
        The effect that the robustness values are measured against.
    level : float
        The level of each one-sided confidence bound.
    findings : tuple of Finding
        The warnings of the fit, and of this analysis.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> found = dml_ate(y, d, X).sensitivity(cf_y=0.1, cf_d=0.1)
    >>> print(np.round(found.bounds, 1), f"{found.robustness_value:.0%}")
    [1.8 2.3] 61%
    """

    term: str
    cf_y: float
    cf_d: float
    rho: float
    null: float
    level: float
    findings: tuple[Finding, ...] = ()
    _df: float
    _elements: Sequence[Elements]
    _pool: Callable[[Sequence[Solution]], Solution]
    _cause: str = "treatment"

    def __post_init__(self) -> None:
        if not abs(check_number("rho", self.rho, -np.inf)) <= 1:
            raise InputError(f"rho is a correlation, from -1 to 1; got {self.rho!r}.")
        check_number("cf_y", self.cf_y, 0, 1, allow_low=True)
        check_number("cf_d", self.cf_d, 0, 1, allow_low=True)
        check_number("null", self.null, -np.inf)
        check_number("level", self.level, 0.5, 1)

    def _limits(self, cf_y: float, cf_d: float) -> Vector:
        """conf_low, lower, upper and conf_high."""
        strength = abs(self.rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))
        ends = np.array([[1, -strength], [1, strength]])
        values, covariance = self._pool([x.transform(ends @ x.values, ends) for x, *_ in self._elements])
        margin = critical_value(2 * self.level - 1, self._df) * np.sqrt(np.maximum(np.diag(covariance), 0))
        return np.array([values[0] - margin[0], *values, values[1] + margin[1]])

    @property
    def estimate(self) -> float:
        """The estimate if nothing was left out."""
        return float(self._limits(0, 0)[1])

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest effect under a confounder of this strength."""
        _, lower, upper, _ = self._limits(self.cf_y, self.cf_d).tolist()
        return lower, upper

    @property
    def conf_bounds(self) -> tuple[float, float]:
        """One-sided confidence limits on each of the `bounds`."""
        low, _, _, high = self._limits(self.cf_y, self.cf_d).tolist()
        return low, high

    @property
    def robustness_value(self) -> float:
        """The common value of cf_y and cf_d at which a bound reaches `null`."""
        return self._reaches_null(1, 2)

    @property
    def conf_robustness_value(self) -> float:
        """The common value at which a confidence limit reaches `null`."""
        return self._reaches_null(0, 3)

    def _reaches_null(self, below: int, above: int) -> float:
        def clearance(share: float) -> float:
            limits = self._limits(share, share)
            return float(max(limits[below] - self.null, self.null - limits[above]))

        if clearance(0) <= 0:
            return 0.0
        return 1.0 if clearance(_ALMOST_ALL) > 0 else float(brentq(clearance, 0, _ALMOST_ALL, xtol=1e-12))

    def tidy(self) -> pd.DataFrame:
        """One row, with the columns of `grid`."""
        return self.grid(cf_y=[self.cf_y], cf_d=[self.cf_d])

    def grid(self, *, cf_y: ArrayLike | None = None, cf_d: ArrayLike | None = None) -> pd.DataFrame:
        """The bounds at each pair of strengths: columns cf_y, cf_d, conf_low, lower, upper and conf_high.

        By default each runs in 25 steps from 0 to somewhat past the robustness value.

        Parameters
        ----------
        cf_y : array-like, optional
            The shares of the outcome's residual variance to try.
        cf_d : array-like, optional
            The shares of the Riesz representer's variation to try.
        """
        top = min(0.9, 1.5 * max(self.robustness_value, self.cf_y, self.cf_d, 0.02))
        axes = [
            [
                check_number(name, x, 0, 1, allow_low=True)
                for x in np.ravel(np.linspace(0, top, 25) if given is None else given)
            ]
            for name, given in (("cf_y", cf_y), ("cf_d", cf_d))
        ]
        rows = [[y, d, *self._limits(y, d)] for y in axes[0] for d in axes[1]]
        return Table(rows, columns=["cf_y", "cf_d", "conf_low", "lower", "upper", "conf_high"])

    def summary(self) -> Summary:
        """The bounds and the robustness values, as text that a notebook shows as HTML."""
        table = self.tidy()
        table.insert(4, "estimate", self.estimate)
        table.insert(0, "term", self.term)
        robustness = (
            f"A confounder would have to explain {self.robustness_value:.1%} of the residual variation of "
            f"both outcome and {self._cause} to bring the estimate to {self.null:g}, and "
            f"{self.conf_robustness_value:.1%} to bring the confidence limit there."
        )
        limits = f"Each limit is one-sided, at {100 * self.level:g}%, with rho = {self.rho:g}."
        findings = [
            note("Result", "robustness_value", robustness),
            note("Intervals", "one_sided_limits", limits),
        ]
        return Summary(
            "Sensitivity to a confounder that was left out", [table], merged(self.findings, findings)
        )


def without(study: Study, covariates: Positions) -> Study:
    """The study with these covariates held at one value, so that formulas and pipelines still find them."""
    names = covariate_names(study.data.schema.names, covariates, "covariates")
    if len(names) == len(study.data.schema.names):
        raise InputError("covariates names every column of X, and at least one must be left to adjust for.")
    data = study.data.assign(lambda block: {name: np.zeros_like(block[name]) for name in names})
    data = replace(data, incomplete=tuple(name for name in data.incomplete if name not in names))
    imputations = study.imputations.burnt_in(data, study.seed) if study.imputations else None
    return replace(study, data=data, imputations=imputations)


def benchmark(
    study: Study, full: Sequence[Repeat[HasRepresenter]], short: Sequence[Repeat[HasRepresenter]], term: int
) -> pd.Series:
    rows = []
    for long, cut in zip(elements(study, full, term), elements(study, short, term), strict=True):
        outcome_gain, weight_gain = max(cut.sigma2 - long.sigma2, 0), max(long.nu2 - cut.nu2, 0)
        change = cut.solution.values[0] - long.solution.values[0]
        most = np.sqrt(outcome_gain * weight_gain)
        rho = np.clip(change / most, -1, 1) if most else np.sign(change)
        strengths = np.minimum([outcome_gain / long.sigma2, weight_gain / cut.nu2], _ALMOST_ALL)
        rows.append([*strengths, rho, change])
    return Column(np.median(rows, axis=0), index=["cf_y", "cf_d", "rho", "change"])
