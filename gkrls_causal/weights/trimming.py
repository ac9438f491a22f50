"""How near 0 a propensity may come before it is clipped, or its row dropped."""

from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.options import check_number


@dataclass(frozen=True)
class Bounds:
    """How each arm's propensity is bounded, if an estimand's weights divide by those of the `divisors`."""

    limits: Vector
    divisors: tuple[int, ...] = ()
    is_given: bool = False
    """A given `trim` bounds every arm. The default bounds only the divisors, unless told to `leave` them."""
    leave: bool = False

    @classmethod
    def none(cls, n_arms: int) -> "Bounds":
        return cls(np.zeros(n_arms))

    @classmethod
    def choose(cls, study: Study, trim: float | None, divisors: list[int], leave: bool) -> "Bounds":
        assert study.arms is not None
        size, arm = len(study.arms), study.arms.role
        if trim is not None:
            if trim >= 1 / size:
                raise InputError(f"trim={trim:g} would trim every row of {size} arms. Lower it.")
            return cls(np.full(size, trim), tuple(divisors), is_given=True)
        weights = study.data.rows.sum(lambda block: np.bincount(block[arm], block[WEIGHT], size))
        return cls(usual_bound(weights / weights.sum()), tuple(divisors), leave=leave)

    def dividing_by(self, divisors: list[int]) -> "Bounds":
        return replace(self, divisors=tuple(divisors))

    @property
    def poor(self) -> Vector:
        """For each arm, the propensity under which overlap is called poor."""
        return self.limits * [arm in self.divisors for arm in range(len(self.limits))]

    @property
    def trimmed(self) -> Vector:
        """For each arm, the propensity under which it is trimmed."""
        return self.limits if self.is_given else self.poor * (not self.leave)

    @property
    def upper(self) -> Vector:
        """An arm's propensity leaves room for any other's lower bound."""
        others = ~np.eye(len(self.trimmed), dtype=bool)
        return np.asarray(1 - (self.trimmed * others).max(axis=1))


def usual_bound(shares: Vector) -> Vector:
    """For chances that average these `shares`."""
    return np.asarray(np.minimum(thresholds.LEAST_PROPENSITY, shares / thresholds.HEAVIEST_WEIGHT))


def check_trim(trim: float | None) -> float | None:
    return None if trim is None else check_number("trim", trim, 0, 0.5, allow_low=True)


def in_words(lower: Vector) -> str:
    """Where a propensity is, if it is under one of these bounds."""
    if len(lower) == 2 or lower.min() == lower.max():
        return f"outside [{lower[-1]:.3g}, {1 - float(f'{lower[0]:.3g}'):.12g}]"
    return f"under its arm's bound ({', '.join(f'{bound:.3g}' for bound in lower)})"
