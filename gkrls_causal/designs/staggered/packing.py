"""Without clusters there is a part for each row of the data, and a mean over cells uses few of the rows."""

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Matrix


class Packing:
    """Keeps of each column only the entries of a `pattern`, moved to the top and padded with zeros."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self.pattern = sparse.csc_array(pattern).sorted_indices()
        counts = np.diff(self.pattern.indptr)
        self.columns, self.shape = np.repeat(np.arange(len(counts)), counts), (counts.max(), len(counts))
        self.slots = np.arange(len(self.columns)) - self.pattern.indptr[self.columns]
        self.keys = self.columns * pattern.shape[0] + self.pattern.indices

    def product(self, table: sparse.csc_array, means: sparse.csc_array) -> Matrix:
        found, entries = np.zeros(self.shape), sparse.csc_array(table @ means).sorted_indices().tocoo()
        at = np.searchsorted(self.keys, entries.col.astype(np.int64) * table.shape[0] + entries.row)
        found[self.slots[at], entries.col] = entries.data
        return found

    def unpacked(self, values: Matrix) -> sparse.csc_array:
        entries = values[self.slots, self.columns], self.pattern.indices, self.pattern.indptr
        return sparse.csc_array(entries, self.pattern.shape)
