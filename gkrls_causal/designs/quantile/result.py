"""The result of `dml_quantile`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np

from gkrls_causal.annotations import Axes, Column, Label
from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.driver import CrossFit
from gkrls_causal.crossfit.result import CrossFitResult
from gkrls_causal.designs.ate.design import retargeted
from gkrls_causal.designs.ate.result import ATEResult, weighted_balance
from gkrls_causal.designs.quantile.design import QuantileScores
from gkrls_causal.designs.quantile.inversion import Quantiles
from gkrls_causal.findings.records import caveat, merged
from gkrls_causal.inference.effects import Effects, rescaled
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import listing
from gkrls_causal.results.estimates import Drawing, critical_value, unwrapped
from gkrls_causal.results.summary import Summary
from gkrls_causal.results.table import Table

# The search for a test's statistic: how far it goes, and its steps.
_LARGEST_STATISTIC, _BISECTIONS = 40.0, 30


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileResult(CrossFitResult[QuantileScores]):
    """The result of `dml_quantile`: each arm's quantiles less the control's, over the grid `quantile`.

    Near a heap or a gap in the outcome, the intervals, the band and the tests invert the arms' distribution
    functions. The standard errors are conservative there, and so are `contrast`, `stack` and `pool`.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_quantile
    >>> result = dml_quantile(y, d, X, quantiles=[0.25, 0.75])
    >>> low, high = result.simultaneous_conf_int()
    >>> print((low < 2) & (2 < high))
    [ True  True]
    """

    _uneven: Vector | float = 0.0
    """The variance that each effect gains where its error is no multiple of its distribution function's."""

    @classmethod
    def _of(cls, fit: CrossFit[QuantileScores]) -> Self:
        found = super()._of(fit)
        # The score's root is the same but for rounding, which would blur an effect of exactly zero.
        radius = critical_value(found.level, found._dfs)
        found = replace(found, values=found._pooled(Quantiles.of_effects, radius)[0])
        distances = np.abs(found._limits_at(radius) - found.values)
        # One such effect can stay put while another leaps, so no correlation may cancel its interval's reach.
        uneven = (np.where(np.isinf(distances), 0, distances).max(axis=0) / radius) ** 2 * found._is_rough
        found = replace(found, covariance=found.covariance + np.diag(uneven), _uneven=uneven)
        if not (is_open := np.isinf(distances).any(axis=0)).any():
            return found
        levels = np.unique(np.array(found.grid["quantile"])[is_open]).tolist()
        message = f"At {listing(levels)}, too few rows of an arm lie beyond the quantile to bound the effect."
        said = caveat("Intervals", "unbounded", message, at=levels)
        return replace(found, findings=merged(found.findings, [said]))

    def _pooled(self, limits: Callable[[Quantiles, Vector], Matrix], radius: Vector) -> Matrix:
        """Estimates and both limits: the repeats' medians, or the imputations' mean and outermost limits."""
        values, low, high = np.swapaxes([limits(x.scores.quantiles, radius) for x in self._repeats], 0, 1)
        average, rank = (np.mean, 0) if self._study.imputations else (np.median, (len(values) - 1) // 2)
        return np.array([average(values, axis=0), np.sort(low, axis=0)[rank], np.sort(high, axis=0)[~rank]])

    @property
    def _shared_covariance(self) -> Matrix:
        return np.asarray(self.covariance - self._uneven * np.eye(len(self.values)))

    @property
    def _is_rough(self) -> Mask:
        rough = np.any([x.scores.quantiles.is_rough for x in self._repeats], axis=0)
        return np.asarray(rough[1:] | rough[0]).ravel()

    def _limits_at(self, radius: Vector) -> Matrix:
        usual = self.values + np.outer([-1, 1], radius * self._errors)
        if not self._is_rough.any():
            return np.asarray(usual)
        return np.where(self._is_rough, self._pooled(Quantiles.of_effects, radius)[1:], usual)

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        low, high = self._limits_at(critical_value(self.level if level is None else level, self._dfs))
        return super()._intervals(level) | {"conf_low": low, "conf_high": high}

    @property
    def _statistics(self) -> Vector:
        """The critical value at which each interval first reaches zero."""
        short, long = np.outer([0, _LARGEST_STATISTIC], self.values != 0)
        for _ in range(_BISECTIONS):
            low, high = self._limits_at(middle := (short + long) / 2)
            reaches = (low <= 0) & (high >= 0)
            short, long = np.where(reaches, short, middle), np.where(reaches, middle, long)
        return np.where(self._is_rough, np.sign(self.values) * long, super()._statistics)

    def simultaneous_conf_int(
        self, level: float | None = None, *, n_draws: int = 20_000, random_state: int | None = 0
    ) -> tuple[Vector | float, Vector | float]:
        # An effect inside a heap has no error of its own, but could still leave the heap.
        shared = self._shared_covariance
        errors = np.sqrt(np.where(shared.diagonal() > 0, shared.diagonal(), np.inf))
        unit = replace(self, covariance=shared / np.outer(errors, errors) + np.diag(np.isinf(errors)))
        standard = rescaled(Effects, unit, np.zeros(len(errors)), np.ones(len(errors)))
        radius = standard.simultaneous_conf_int(level, n_draws=n_draws, random_state=random_state)[1]
        low, high = self._limits_at(np.atleast_1d(radius))
        return unwrapped(low), unwrapped(high)

    simultaneous_conf_int.__doc__ = Effects.simultaneous_conf_int.__doc__

    @documented
    def tidy(self, level: float | None = None) -> Table:
        """The usual columns, then quantile, and as band_low and band_high the band that covers every row.

        Parameters
        ----------
        $level
        """
        table = super().tidy(level)
        table["band_low"], table["band_high"] = self.simultaneous_conf_int(level)
        return table

    @documented
    def summary(self, level: float | None = None, *, digits: int | None = None) -> Summary:
        """The effects with their intervals and band, as text that a notebook shows as HTML.

        Parameters
        ----------
        $level $digits
        """
        table = self.tidy(level).drop(columns="statistic")
        table.insert(1, "quantile", [f"{x:g}" for x in table.pop("quantile")])
        return Summary(self.title, [table], merged([self._interval_note(level)], self.findings), digits)

    @documented
    def arm_quantiles(self, level: float | None = None) -> Table:
        """The target population's quantiles under each arm: arm, quantile, estimate, conf_low and conf_high.

        Parameters
        ----------
        $level
        """
        first, level = self._repeats[0].scores, self.level if level is None else level
        levels, labels = first.quantiles.levels, first.arms.labels
        values, low, high = self._pooled(Quantiles.of_arms, critical_value(level, first.quantiles.df))
        points = {"arm": [x for x in labels for _ in levels], "quantile": np.tile(levels, len(labels))}
        return Table(points | {"estimate": values, "conf_low": low, "conf_high": high})

    def effect(
        self,
        *,
        estimand: Literal["ate", "att", "atc", "overlap"] | None = None,
        subset: Column | None = None,
        treated: Label | None = None,
    ) -> "QuantileResult":
        return self._refitted(partial(retargeted, self._fit, estimand, subset, treated))

    effect.__doc__ = (
        (ATEResult.effect.__doc__ or "")
        .replace("ATEResult", "QuantileResult")
        .replace("The average effect", "The effects")
        .replace("`scores`, `balance` and `sensitivity`", "band and `balance`")
    )

    def balance(self) -> BalanceTable:
        """Balance under the weights that the first repeat puts on each arm's residuals."""
        with threads(self._study.n_jobs):
            return weighted_balance(self._repeats[0].split, [x.scores for x in self._repeats])

    @documented
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effect at each quantile with its pointwise interval, inside the simultaneous band.

        Parameters
        ----------
        $ax
        """
        return super().plot(ax)

    @property
    def _drawing(self) -> Drawing:
        return "quantiles", {}
