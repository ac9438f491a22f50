"""Taking unit and time effects out of columns, exactly, in a panel that need not be balanced."""

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector


class Within:
    """Weighted least squares on the two sets of dummies. Units are swept out, which leaves a small system."""

    def __init__(self, unit: Indices, time: Indices | None, weight: Vector) -> None:
        self.weight, self.unit = weight, unit
        self.time = np.zeros(len(unit), int) if time is None else time
        self.by_unit, self.by_time = (
            sparse.csr_array((weight, (codes, np.arange(len(codes))))) for codes in (self.unit, self.time)
        )
        sizes, totals = (x.sum(axis=1) for x in (self.by_unit, self.by_time))
        self.inverse_sizes = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)[:, None]
        table = sparse.csr_array((weight, (self.unit, self.time)))
        values, vectors = np.linalg.eigh(np.diag(totals) - (table.T @ (table * self.inverse_sizes)).toarray())
        kept = values > 1e-11 * totals.max()
        self.root = vectors[:, kept] / np.sqrt(values[kept])
        self.df = int(len(unit) - np.count_nonzero(sizes) - kept.sum())

    def _demeaned(self, columns: Matrix) -> Matrix:
        return np.asarray(columns - (self.by_unit @ columns * self.inverse_sizes)[self.unit])

    def time_effects(self, columns: Matrix) -> Matrix:
        return np.asarray(self.root @ (self.root.T @ (self.by_time @ self._demeaned(columns))))

    def time_span(self) -> Matrix:
        """An orthonormal basis of what the time effects add to the unit effects."""
        return self._demeaned(self.root[self.time])

    def __call__(self, columns: Matrix) -> Matrix:
        """The residuals."""
        return self._demeaned(columns - self.time_effects(columns)[self.time])

    def span(self, columns: Matrix) -> Matrix:
        """A basis of the residuals that is orthonormal in the weights. Rounding error spans nothing."""
        centred = columns - columns.mean(axis=0)
        sizes = np.sqrt(self.weight @ centred**2)
        varies = sizes > 1e-12 * np.sqrt(self.weight @ columns**2)
        left = self(centred[:, varies] / sizes[varies])
        values, vectors = np.linalg.eigh(left.T @ (self.weight[:, None] * left))
        kept = values > 1e-12
        return np.asarray(left @ (vectors[:, kept] / np.sqrt(values[kept])))

    def beyond(self, span: Matrix, columns: Matrix) -> Matrix:
        """The residuals once a `span` is taken out too."""
        left = self(columns)
        return np.asarray(left - span @ (span.T @ (self.weight[:, None] * left)))
