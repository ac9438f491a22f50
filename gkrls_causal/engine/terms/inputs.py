"""The matrix that a kernel measures distances in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.terms.base import Direction, Variable
from gkrls_causal.kernels.warping import Warp


@dataclass(frozen=True)
class Inputs:
    """A column for each number, warped if it has a warp, and one for each level of a factor.

    A level that training did not see is placed at the average of the training rows' indicators.
    """

    variables: Sequence[Variable]
    shares: Mapping[str, Vector]
    warps: Mapping[str, Warp] = field(default_factory=dict)

    @property
    def sources(self) -> frozenset[str]:
        return frozenset().union(*(variable.sources for variable in self.variables))

    @cached_property
    def owners(self) -> Indices:
        """The position of the variable that each column comes from."""
        widths = [len(variable.levels or [0]) for variable in self.variables]
        return np.repeat(np.arange(len(widths)), np.array(widths, int))

    def __call__(self, block: Block) -> Matrix:
        out = np.empty((length(block), len(self.owners)), order="F")
        column = 0
        for variable in self.variables:
            x = variable(block)
            if variable.levels is None:
                out[:, column] = self.warps[variable.name](x) if variable.name in self.warps else x
                column += 1
                continue
            shares = self.shares[variable.name]
            indicators = out[:, column : column + len(shares)]
            np.equal(np.arange(len(shares))[:, None], x, out=indicators.T)
            if (unseen := (x < 0) | (shares[x] == 0)).any():
                indicators[unseen] = shares
            column += len(shares)
        return out

    def unwarped(self, matrix: Matrix) -> Matrix:
        """Rows of this matrix in the covariates' own units."""
        matrix = matrix.copy()
        for column, owner in enumerate(self.owners):
            if warp := self.warps.get(self.variables[owner].name):
                matrix[:, column] = warp.inverse(matrix[:, column])
        return matrix

    def derivatives(self, block: Block, along: Direction) -> tuple[Indices, list[Matrix]]:
        """The columns that move with the covariate, and their derivatives of each order."""
        moving = [j for j, variable in enumerate(self.variables) if along.name in variable.sources]
        slopes = []
        for variable in (self.variables[j] for j in moving):
            inner = variable.derivatives(block, along)
            warp = self.warps.get(variable.name)
            slopes.append(warp.chain(variable(block), inner) if warp else inner)
        return np.searchsorted(self.owners, moving), list(map(np.column_stack, zip(*slopes, strict=True)))
