"""A prior variance for each group of coefficients, tuned by MacKay's (1992) updates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.terms.trend import Trend

# So many degrees of freedom's worth of belief that a group's variance changes as all of its kind do.
_KINSHIP = 1.0


@dataclass(frozen=True)
class Shrinkage:
    """Each coefficient's first penalty, and its group, which is -1 if that penalty is to stay."""

    ridge: Vector
    groups: Indices
    kinds: Indices
    """Of each group. A kernel is one kind, its covariates' lines another, and their curves a third."""
    noises: Vector | float = 1.0
    """The noise that each coefficient meets, over the average. It multiplies the penalty."""

    @classmethod
    def of(cls, design: Design, first: Mapping[str, float], noises: Vector | float = 1.0) -> "Shrinkage":
        """`first` has the penalties, by label, that the bandwidth search ended at."""
        fixed = {term.label for term in design.terms if term.penalty}
        number: dict[tuple[int, str, int], int] = {}
        groups = [
            number.setdefault((j, term.label, shape), len(number)) if is_tuned else -1
            for j, term in enumerate(design.terms)
            for shape, is_tuned in zip(
                term.shapes.tolist() if isinstance(term, Trend) else [-1] * term.size,
                term.penalised & (term.label not in fixed),
                strict=True,
            )
        ]
        kinds = list(dict.fromkeys(key[1:] for key in number))
        ridge = np.concatenate(
            [term.penalised * (term.penalty or first.get(term.label, 1.0)) for term in design.terms]
        )
        return cls(
            ridge * noises, np.array(groups), np.array([kinds.index(key[1:]) for key in number], int), noises
        )

    def renewed(self, ridge: Vector, squares: Vector, df: Vector, widest: float) -> tuple[Vector, float]:
        """The next penalties, and the squared length of that step in standard errors.

        `squares` are the coefficients' over the noise variance, and `df` their degrees of freedom. No
        variance may grow past `widest` times the first.
        """
        tuned = self.groups >= 0
        groups, first = self.groups[tuned], self.ridge[tuned]
        squares, df = (
            np.bincount(groups, first * (squares / self.noises)[tuned]),
            np.bincount(groups, df[tuned]),
        )
        common = np.bincount(self.kinds, squares) / (np.bincount(self.kinds, df) + 1e-300)
        variances = ((squares + _KINSHIP * common[self.kinds]) / (df + _KINSHIP)).clip(1e-8, widest)
        new, steps = ridge.copy(), np.zeros(len(df))
        new[tuned] = first / variances[groups]
        steps[groups] = np.log(new[tuned] / ridge[tuned])
        return new, float(df @ steps**2) / 2
