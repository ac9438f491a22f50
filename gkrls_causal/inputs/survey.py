"""Two passes over raw columns: one to count what is there, and one to encode it.

Both see one partition at a time, so a frame in memory is the case of a single partition.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Mask
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, Role, subset
from gkrls_causal.inputs.columns import distinct, to_codes, to_floats
from gkrls_causal.inputs.orders import declared_order

RawColumns: TypeAlias = Mapping[Key, pd.Series]


class Survey(NamedTuple):
    n_input: int
    n_weightless: int
    n_negative: int
    n_kept: int
    total_weight: float
    missing: dict[Key, int]
    infinite: dict[Key, int]
    missing_kept: dict[Key, int]
    labels: dict[Key, list[Any]]
    orders: dict[Key, list[tuple[Any, ...]]]
    """The categories of each ordered column, in each partition."""
    largest: dict[Key, list[float]]
    """Each number's largest absolute value among the kept rows, in each partition."""


@dataclass(frozen=True)
class Reader:
    """How to read the columns: what messages call them, which are labels, and the rule for missing values."""

    descriptions: Mapping[Key, str]
    labelled: frozenset[Key]
    missing: str

    def survey(self, raw: RawColumns) -> Survey:
        numbers = self._numbers(raw)
        largest = _largest(numbers)
        gaps, weighty, kept = self._masks(raw, numbers, largest)
        if not (kept.all() and np.isfinite(list(largest.values())).all()):
            largest = _largest({key: x[kept & np.isfinite(x)] for key, x in numbers.items()})
        weight = numbers.get(WEIGHT)
        with np.errstate(over="ignore", invalid="ignore"):
            total_weight = float(kept.sum() if weight is None else weight[kept].sum())

        def count(masks: Mapping[Key, Mask], among: Mask) -> dict[Key, int]:
            return {key: int((mask & among).sum()) for key, mask in masks.items() if (mask & among).any()}

        infinities = {
            key: np.isinf(np.asarray(numbers.get(key, column)))
            for key, column in raw.items()
            if key in gaps or (key in self.labelled and column.dtype == np.float64)
            if key in numbers or column.dtype == np.float64
        }
        return Survey(
            n_input=len(kept),
            n_weightless=int((~weighty).sum()),
            n_negative=0 if weight is None else int((weight < 0).sum()),
            n_kept=int(kept.sum()),
            total_weight=total_weight,
            missing=count(gaps, weighty),
            infinite=count(infinities, weighty),
            missing_kept=count(gaps, kept),
            labels={key: list(distinct(raw[key][kept])) for key in self.labelled},
            orders={key: declared_order(raw[key]) for key in self.labelled},
            largest={key: [size] for key, size in largest.items()},
        )

    def encode(
        self, raw: RawColumns, levels: Mapping[Key, tuple[Any, ...]], first_row: int, mean_weight: float
    ) -> Block:
        block = self._numbers(raw)
        kept = self._masks(raw, block, _largest(block))[2]
        block |= {key: to_codes(raw[key], levels[key]) for key in self.labelled}
        block[ROW] = np.arange(first_row, first_row + len(kept))
        block[WEIGHT] = block[WEIGHT] / mean_weight if WEIGHT in block else np.broadcast_to(1.0, len(kept))
        return block if kept.all() else subset(block, kept)

    def _numbers(self, raw: RawColumns) -> Block:
        return {key: to_floats(raw[key], self.descriptions[key]) for key in raw if key not in self.labelled}

    def _masks(
        self, raw: RawColumns, numbers: Block, largest: Mapping[Key, float]
    ) -> tuple[dict[Key, Mask], Mask, Mask]:
        """Where values are missing, which rows have weight, and which rows are kept."""
        gaps = {key: np.asarray(raw[key].isna()) for key in self.labelled}
        gaps |= {key: np.isnan(numbers[key]) for key, size in largest.items() if not np.isfinite(size)}
        n = len(next(iter(raw.values())))
        weighty = numbers[WEIGHT] != 0 if WEIGHT in numbers else np.ones(n, bool)
        kept = weighty.copy()
        for key, gap in gaps.items():
            if self.missing == "drop" or isinstance(key, Role):
                kept &= ~gap
        return gaps, weighty, kept


def _largest(numbers: Block) -> dict[Key, float]:
    """The largest absolute values, or NaN. By slabs, since the columns of a row-major array are strided."""
    sizes = np.zeros(len(numbers))
    for start in range(0, max(map(len, numbers.values()), default=0), 32768):
        sizes = np.maximum(sizes, [np.abs(x[start : start + 32768]).max(initial=0) for x in numbers.values()])
    return dict(zip(numbers, sizes.tolist(), strict=True))
