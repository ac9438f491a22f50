"""E-values (VanderWeele and Ding 2017): how strong a confounder it would take to explain an effect away."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.findings.records import Finding, merged, note
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.results.estimates import Estimates, unwrapped
from gkrls_causal.results.table import Table, TableReport

# The log risk ratio of being above the median, for each standard deviation (VanderWeele 2017).
_PER_DEVIATION = 0.91


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EValues(TableReport):
    """The result of `e_value`.

    A confounder that was left out could explain the effect away only if its risk ratio with the treatment,
    or that with the outcome, were at least the E-value, given the covariates.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> found = dml_ate(y > 1, d, X).e_value()
    >>> print(found.estimate > found.conf_limit > 1)
    True
    """

    @classmethod
    def of_ratios(cls, ratios: Estimates, level: float | None) -> Self:
        table = ratios.tidy(level)
        columns = [table[name].to_numpy() for name in ("estimate", "conf_low", "conf_high")]
        return cls._of(ratios, level, columns, [])

    @classmethod
    def of_differences(cls, effects: Estimates, deviation: float, level: float | None) -> Self:
        """`deviation` is the outcome's standard deviation."""
        table = effects.tidy(level)[["estimate", "conf_low", "conf_high"]]
        message = (
            f"The risk ratio is approximate: it is exp({_PER_DEVIATION} * effect / {deviation:.4g}), where "
            "the divisor is the outcome's standard deviation."
        )
        said = note("Method", "approximate_ratio", message, deviation=deviation)
        return cls._of(effects, level, list(np.exp(_PER_DEVIATION * table.to_numpy().T / deviation)), [said])

    @classmethod
    def _of(
        cls, source: Estimates, level: float | None, ratios: Sequence[Vector], said: Iterable[Finding]
    ) -> Self:
        ratio, low, high = ratios
        table = Table({"term": source.labels, "risk_ratio": ratio, "conf_low": low, "conf_high": high})
        table["e_value"], table["e_value_limit"] = _e_value(ratio), _e_value(np.clip(1.0, low, high))
        level = source.level if level is None else level
        message = (
            "A confounder with risk ratios of e_value, with both the treatment and the outcome, could "
            f"explain the effect away. At e_value_limit it could make the {100 * level:g}% interval cover 1."
        )
        kept = [x for x in source.findings if x.level == "warning" or x.label == "Estimand"]
        findings = merged(kept, [note("Result", "e_value", message, level=level)], said)
        return cls(title=f"E-values: {source.title}", findings=findings, _table=table)

    @property
    def estimate(self) -> Vector | float:
        """The E-value of the estimate, or an array of them."""
        return unwrapped(self._table["e_value"].to_numpy())

    @property
    def conf_limit(self) -> Vector | float:
        """That of the confidence limit nearer to no effect. It is 1 if the interval covers no effect."""
        return unwrapped(self._table["e_value_limit"].to_numpy())


def _e_value(ratio: Vector) -> Vector:
    away = np.maximum(ratio, 1 / ratio)
    return np.asarray(away + np.sqrt(away * (away - 1)))
