"""The bias that an outcome model could leave, where balancing weights fall short of their target."""

from typing import NamedTuple

import numpy as np

from gkrls_causal.kbal.solver.weighting import Weighting

_ROUNDING = 1e-6


class Shortfall(NamedTuple):
    """The squared bias for each unit of the residuals' variance, and of the model's squared correction.

    The first is for a smooth error as large as the residuals. In the second, the correction may be wholly
    wrong for the share of the imbalance that the weights left.
    """

    of_noise: float = 0.0
    of_correction: float = 0.0

    @classmethod
    def of(cls, weighting: Weighting, n_observed: int | None = None) -> "Shortfall":
        """Any rows past `n_observed` are a survey's population, which has no residuals."""
        groups, chance = weighting.groups, 0.0
        for rows in groups.reweighted.values():
            gap = groups.target
            gap[rows] -= weighting.chosen.weights[rows]
            chance += float(np.linalg.norm(groups.unsorted(gap)[:n_observed]))
        return cls.beyond(chance, weighting.before[0], weighting.after[0], weighting.spread)

    @classmethod
    def beyond(cls, chance: float, before: float, after: float, spread: float) -> "Shortfall":
        """From the bias bounds before and after weighting, and the kernel's `spread`.

        A rough error of variance 1 gives a bias of `chance`, which the residuals show already, so only the
        bound's excess over that counts.
        """
        excess = after**2 - spread * chance**2
        if excess <= 0 or spread < _ROUNDING:
            return cls()
        return cls(excess / spread, excess / max(before, after) ** 2)

    def variance(self, noise: float, correction: float) -> float:
        return self.of_noise * noise + self.of_correction * correction**2
