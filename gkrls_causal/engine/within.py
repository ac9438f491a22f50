"""Taking the effects of several factors out of columns, exactly, in a panel that need not be balanced."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.exceptions import SizeError

# The system that is left is dense, and takes about a minute at this size.
_MOST_LEVELS = 6000


class Within:
    """Weighted least squares on sets of dummies. Units are swept out, which leaves a small system.

    The `others` are further factors. They are solved for with the periods, whose effects come first.
    """

    def __init__(
        self, unit: Indices, time: Indices | None, weight: Vector, others: Sequence[Indices] = ()
    ) -> None:
        self.weight, self.unit = weight, unit
        self.time = np.zeros(len(unit), int) if time is None else time
        self.factors = [self.time, *others]
        self.dummies = sparse.hstack([_dummies(codes) for codes in self.factors], format="csr")
        if others and self.dummies.shape[1] > _MOST_LEVELS:
            raise SizeError(
                f"Beside the largest, the factors to remove have {self.dummies.shape[1] - 1:,} levels, and "
                f"the limit is {_MOST_LEVELS:,}. Merge levels, or leave out a factor."
            )
        self.by_unit, self.by_time = (sparse.csr_array(x.T * weight) for x in (_dummies(unit), self.dummies))
        sizes, products = self.by_unit.sum(axis=1), (self.by_time @ self.dummies).toarray()
        self.inverse_sizes = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)[:, None]
        table = self.by_unit @ self.dummies
        values, vectors = np.linalg.eigh(products - (table.T @ (table * self.inverse_sizes)).toarray())
        kept = values > 1e-11 * products.max()
        self.root = vectors[:, kept] / np.sqrt(values[kept])
        self.df = int(len(unit) - np.count_nonzero(sizes) - kept.sum())

    def _demeaned(self, columns: Matrix) -> Matrix:
        return np.asarray(columns - (self.by_unit @ columns * self.inverse_sizes)[self.unit])

    def time_effects(self, columns: Matrix) -> Matrix:
        return np.asarray(self.root @ (self.root.T @ (self.by_time @ self._demeaned(columns))))

    def time_span(self) -> Matrix:
        """An orthonormal basis of what the time effects add to the unit effects."""
        return self._demeaned(self.dummies @ self.root)

    def __call__(self, columns: Matrix) -> Matrix:
        """The residuals."""
        return self._demeaned(columns - self.dummies @ self.time_effects(columns))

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

    def shrinkage(self, left: Matrix, clusters: Indices, by_units: bool = False) -> float:
        """The share of their variance that the clusters' sums of `left` times a residual lose to the fit.

        A level within one cluster takes nothing, since `left` adds up to zero in it. A row that is its own
        cluster loses one part in the size of its level, which gives the usual n / (n - k). With
        `by_units`, only the units' effects count.
        """
        weighted = sparse.csr_array(_dummies(clusters).T * self.weight)

        def taken(codes: Indices) -> Vector:
            sizes = np.bincount(codes, self.weight)
            inverse = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
            return np.array([np.sum(((weighted * x) @ _dummies(codes)).power(2) @ inverse) for x in left.T])

        # Factors that repeat one another, or the units, take their share only once.
        distinct = self.root.shape[1] / max(self.dummies.shape[1] - len(self.factors), 1)
        others = [] if by_units else [codes for codes in self.factors if codes.any()]
        total = taken(self.unit) + distinct * sum(map(taken, others))
        return float(np.max(total / np.maximum(self.weight @ left**2, np.finfo(float).tiny)))


def _dummies(codes: Indices) -> sparse.csr_array:
    n = len(codes)
    return sparse.csr_array((np.ones(n), codes.astype(np.int64), np.arange(n + 1)), (n, int(codes.max()) + 1))
