"""The sketched Gaussian kernel as a term."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block
from gkrls_causal.engine.terms.base import Columns, Direction, Term
from gkrls_causal.engine.terms.inputs import Inputs
from gkrls_causal.kernels.gaussian import gaussian_kernel
from gkrls_causal.kernels.scaling import Scaling
from gkrls_causal.kernels.sketches import Sketch


class Kernel(Term):
    """k(x, centres) @ whitener, on which the kernel's penalty alpha' K alpha is the identity."""

    whitener: Matrix

    def __init__(self, label: str, inputs: Inputs, scaling: Scaling, sketch: Sketch) -> None:
        self.label, self.inputs, self.sources, self.whitener = label, inputs, inputs.sources, sketch.whitener
        # A coordinate that is always zero adds nothing to distances, and its covariate need not be read.
        live = scaling.matrix.any(axis=0)
        self.scaling, self.centres = Scaling(scaling.centre, scaling.matrix[:, live]), sketch.centres[:, live]
        owners = np.unique(inputs.owners[scaling.matrix.any(axis=1)])
        read = np.isin(inputs.owners, owners)
        self._read = replace(inputs, variables=[inputs.variables[owner] for owner in owners])
        self._scale_read = Scaling(scaling.centre[read], self.scaling.matrix[read])
        self.penalised = np.ones(self.whitener.shape[1], bool)

    def points(self, block: Block) -> Matrix:
        return self._scale_read(self._read(block))

    def raw(self, block: Block) -> Matrix:
        return gaussian_kernel(self.centres, self.points(block)).T

    def fill(self, block: Block, out: Matrix) -> None:
        gaussian_kernel(self.centres, self.points(block), out=out.T)

    def near(self, block: Block) -> tuple[Matrix, Callable[[Direction], list[Columns]]]:
        points = self.points(block)
        raw = gaussian_kernel(self.centres, points).T
        return raw, partial(self._derivatives, block, points, raw)

    def _derivatives(self, block: Block, points: Matrix, raw: Matrix, along: Direction) -> list[Columns]:
        """With k = exp(e): k' = k e' and k'' = k (e'^2 + e''). Both e' and e'' have low rank."""
        moving, slopes = self.inputs.derivatives(block, along)
        axes = self.scaling.matrix[moving]
        position = points @ axes.T
        right = np.column_stack([np.ones(len(self.centres)), 2 * self.centres @ axes.T])
        first, *later = (np.column_stack([-2 * np.sum(position * x, axis=1), x]) for x in slopes)
        if not later:
            return [Columns(raw, first, right)]
        second = later[0]
        second[:, 0] -= 2 * np.sum((slopes[0] @ axes) ** 2, axis=1)
        return [
            Columns(raw, first, right),
            Columns(raw, np.hstack([_pairs(first), second]), np.hstack([_pairs(right), right])),
        ]


def _pairs(factor: Matrix) -> Matrix:
    """The factor of the entrywise square of a low-rank matrix."""
    return (factor[:, :, None] * factor[:, None, :]).reshape(len(factor), -1)
