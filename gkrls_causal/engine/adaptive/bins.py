"""Covariates cut into bins, whose edges are the knots that steps and hinges may have."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.engine.adaptive.loops import fill_products

Product: TypeAlias = tuple[int, ...]
"""The sorted codes of its factors."""

_N_BINS = 64
_MOST_FACTORS = 4


@dataclass(frozen=True)
class Knots:
    """All covariates' bins in one list. A bin's knot is its upper edge."""

    owners: Indices
    values: Vector

    def columns(self, x: Matrix, products: Sequence[Product] | Indices, root: Vector | float = 1.0) -> Matrix:
        """The products at the rows `x`, times `root`. Both store columns as rows."""
        out = np.empty((len(products), x.shape[1]))
        out[:] = root
        fill_products(
            x,
            products if isinstance(products, np.ndarray) else padded(products),
            self.owners,
            self.values,
            out,
        )
        return out


def padded(products: Sequence[Product]) -> Indices:
    """A row of codes for each product, filled up with -1."""
    rows = [(*each, -1, -1, -1, -1)[:_MOST_FACTORS] for each in products]
    return np.array(rows, np.intp).reshape(-1, _MOST_FACTORS)


@dataclass(frozen=True)
class Bins:
    """A sample's bins. Row i is in `entries[starts[i]:starts[i + 1]]`, and otherwise in the `usual` bins."""

    knots: Knots
    centres: Vector
    edges: Indices
    """Where each covariate's bins begin."""
    usual: Indices
    starts: Indices
    entries: Array

    @classmethod
    def of(cls, x: Matrix) -> "Bins":
        codes, knots, centres, usual, edges = np.empty(x.shape, np.uint32), [], [], [], [0]
        for values, own in zip(x, codes, strict=True):
            cuts = _cuts(np.sort(values))
            bins = np.searchsorted(cuts, values)
            counts = np.bincount(bins)
            own[:] = bins + edges[-1]
            knots.append(np.append(cuts, np.inf))
            centres.append(np.bincount(bins, values) / np.maximum(counts, 1))
            usual.append(edges[-1] + counts.argmax())
            edges.append(edges[-1] + len(counts))
        unusual = np.not_equal(codes.T, usual)
        return cls(
            Knots(np.repeat(np.arange(len(x)), np.diff(edges)), np.concatenate(knots)),
            np.concatenate(centres),
            np.array(edges),
            np.array(usual),
            np.append(0, np.cumsum(unusual.sum(axis=1))),
            codes.T[unusual],
        )


def _cuts(ordered: Vector) -> Vector:
    """Halfway between neighbouring values: all of them if they are few, and otherwise near quantiles."""
    gaps = np.flatnonzero(np.diff(ordered) > 1e-9)
    if len(gaps) >= _N_BINS:
        ranks = np.arange(1, _N_BINS) * len(ordered) // _N_BINS
        gaps = np.unique(gaps[np.searchsorted(gaps, ranks).clip(max=len(gaps) - 1)])
    return np.asarray((ordered[gaps] + ordered[gaps + 1]) / 2)
