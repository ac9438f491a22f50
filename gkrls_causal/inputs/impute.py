"""Median imputation with an indicator, learned on training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Mask
from gkrls_causal.compute.rows import Block, Key
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.columns import ABSENT
from gkrls_causal.inputs.dataset import Dataset, Schema

_MEDIAN_ROWS = 200_000


@dataclass(frozen=True)
class Imputer:
    """A number gets its median and a factor its commonest level.

    Each covariate that was incomplete when the data were read also gets a 0/1 column saying where.
    """

    fills: Mapping[str, float]
    indicators: Mapping[str, str]
    schema: Schema

    @classmethod
    def learn(cls, training: Dataset) -> "Imputer":
        schema = training.schema
        sample = training.rows.sample(_MEDIAN_ROWS, np.random.default_rng(0))
        fills = {}
        for name in schema.names:
            known = sample[name][~is_absent(sample, name)]
            if len(known) == 0:
                raise InputError(f"Column {name!r} of X is missing in every training row. Leave it out.")
            fills[name] = float(np.bincount(known).argmax() if name in schema.levels else np.median(known))
        indicators = {}
        for name in training.incomplete:
            indicators[name] = f"{name}_missing"
            while indicators[name] in schema.names:
                indicators[name] += "_"
        return cls(fills, indicators, replace(schema, names=(*schema.names, *indicators.values())))

    def fill(self, block: Block) -> Block:
        """The block with its gaps filled and the indicators added."""
        filled = dict(block)
        for name, fill in self.fills.items():
            absent = is_absent(block, name)
            filled[name] = np.where(absent, block[name].dtype.type(fill), block[name])
            if name in self.indicators:
                # A block that another model has already filled keeps its marks.
                marks = self.indicators[name]
                filled[marks] = np.maximum(absent, block.get(marks, 0.0), dtype=float)
        return filled

    def apply(self, dataset: Dataset) -> Dataset:
        return replace(dataset.derive(self.fill), schema=self.schema, incomplete=())


def is_absent(block: Block, name: Key) -> Mask:
    column = block[name]
    return np.asarray(np.isnan(column) if column.dtype.kind == "f" else column == ABSENT)
