"""What each covariate is, and its forms as a matrix and as a frame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Matrix
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.inputs.columns import ABSENT

Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Schema:
    """The covariates in order. In a block a number is a float, and a factor is a code into its levels."""

    names: tuple[str, ...]
    levels: Mapping[str, tuple[Label, ...]]
    named: bool
    orders: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)
    """The levels of each ordered category, lowest first. `levels` has them sorted, as their codes are."""
    dtypes: Mapping[str, DTypeLike] = field(default_factory=dict, compare=False)
    """The dtype in which each covariate came."""

    def select(self, names: Iterable[str]) -> "Schema":
        names = tuple(names)

        def among(entries: Mapping[str, Entry]) -> dict[str, Entry]:
            return {name: entries[name] for name in names if name in entries}

        return Schema(names, among(self.levels), self.named, among(self.orders), among(self.dtypes))

    def matrix_names(self, drop_first: bool = False) -> list[str]:
        return [
            label
            for name in self.names
            for label in (
                [f"{name}[{level}]" for level in self.levels[name][drop_first:]]
                if name in self.levels
                else [name]
            )
        ]

    def matrix_owners(self, drop_first: bool = False) -> list[str]:
        """The covariate that each column of `matrix` comes from."""
        widths = {name: len(levels) - drop_first for name, levels in self.levels.items()}
        return [name for name in self.names for _ in range(widths.get(name, 1))]

    def matrix(self, block: Block, drop_first: bool = False) -> Matrix:
        """The covariates as floats, with one indicator for each level of a factor."""
        columns = [
            block[name][:, None] == np.arange(drop_first, len(self.levels[name]))
            if name in self.levels
            else block[name][:, None]
            for name in self.names
        ]
        return np.concatenate([np.empty((length(block), 0)), *columns], axis=1)

    def frame(self, block: Block) -> pd.DataFrame:
        """The covariates as a frame, with factors as categories."""
        columns = {
            name: _categories(block[name], self.levels[name]) if name in self.levels else block[name]
            for name in self.names
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(length(block)))


def _categories(codes: Indices, levels: Sequence[Label]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.where(codes == ABSENT, -1, codes), list(levels))
