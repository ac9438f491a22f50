"""Tests and intervals that count placebos, as for a synthetic control (Abadie et al. 2010).

An effect is rejected if few placebos are as large as the estimate's distance from it. The estimate counts as
one of them, so n placebos give no p-value under 1 / (n + 1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.effects import Effects
from gkrls_causal.inputs.options import check_level
from gkrls_causal.results.estimates import Estimates, unwrapped


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankedEffects(Effects):
    _placebos: Matrix | None = None
    """A row for each placebo, with NaN for the terms that it lacks. Without any, the usual t applies."""

    @property
    def _p_values(self) -> Vector:
        if self._placebos is None:
            return super()._p_values
        n_larger = np.sum(np.abs(self._placebos) >= np.abs(self.values), axis=0)
        return np.asarray((1 + n_larger) / (1 + np.isfinite(self._placebos).sum(axis=0)))

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        columns = super()._intervals(level)
        if self._placebos is None:
            return columns
        margin = _largest_kept(np.abs(self._placebos), self.level if level is None else level)
        return columns | {"conf_low": self.values - margin, "conf_high": self.values + margin}

    def simultaneous_conf_int(
        self, level: float | None = None, *, n_draws: int = 20_000, random_state: int | None = 0
    ) -> tuple[Vector | float, Vector | float]:
        if self._placebos is None:
            return super().simultaneous_conf_int(level, n_draws=n_draws, random_state=random_state)
        level, squares = self.level if level is None else level, np.nan_to_num(self._placebos) ** 2
        total, count = squares.sum(axis=0), np.isfinite(self._placebos).sum(axis=0)
        # Like the estimate, each placebo is measured against the spread of the others.
        others = np.maximum(total - squares, 1e-12 * total + 1e-300) / np.maximum(count - 1, 1)
        largest = _largest_kept(np.sqrt(squares / others).max(axis=1, keepdims=True), level)
        spread = np.sqrt(total / np.maximum(count, 1)) + 1e-300
        margin = np.maximum(largest * spread, _largest_kept(np.abs(self._placebos), level))
        return unwrapped(self.values - margin), unwrapped(self.values + margin)

    simultaneous_conf_int.__doc__ = Effects.simultaneous_conf_int.__doc__

    @property
    def _highest_level(self) -> float:
        """The highest, in whole percent, at which the intervals have ends."""
        fewest = np.inf if self._placebos is None else np.isfinite(self._placebos).sum(axis=0).min()
        return float(np.floor(100 - 100 / (fewest + 1)) / 100)

    @property
    def _distribution(self) -> str:
        if self._placebos is None:
            return super()._distribution
        return "the count of placebos, as are the p-values"

    def _interval_note(self, level: float | None) -> Finding:
        if self._placebos is None:
            return super()._interval_note(level)
        level = self.level if level is None else level
        message = f"{100 * level:g}%, from {self._distribution}."
        if np.isinf(self._intervals(level)["conf_high"]).any():
            message += " The placebos are too few to rule out any effect at that level."
            if highest := self._highest_level:
                message += f" conf_int({highest:g}) has ends."
        return note(
            "Intervals", "confidence_level", message, level=level, df=self.df, source=self._distribution
        )

    def _combining(self, matrix: Matrix) -> partial[Estimates]:
        usual = super()._combining(matrix)
        if self._placebos is None:
            return usual
        lacks = np.isnan(self._placebos) @ (matrix != 0).T
        placebos = np.where(lacks, np.nan, np.nan_to_num(self._placebos) @ matrix.T)
        make: Callable[..., Estimates] = RankedEffects
        return partial(make, **usual.keywords, _placebos=placebos)


def _largest_kept(sizes: Matrix, level: float) -> Vector:
    """For each column, the size beyond which the p-value is at most 1 - `level`."""
    rank = np.floor((1 - check_level(level)) * (1 + np.isfinite(sizes).sum(axis=0)) + 1e-9).astype(int)
    falling = np.vstack([np.full(len(rank), np.inf), -np.sort(-sizes, axis=0)])
    return np.asarray(falling[rank, np.arange(len(rank))])
