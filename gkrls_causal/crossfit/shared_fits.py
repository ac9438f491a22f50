"""Nuisance models that are fitted to the first imputation, and predict for the others too.

An orthogonal score does not move, to first order, with its nuisances. So imputations differ through their
own rows, and fitting the models again would add nothing to Rubin's rules but time. The imputations must have
the same folds, so that no model has seen the rows that it predicts.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.learners.base import Predictor


@dataclass(frozen=True)
class SharedFits:
    """A fit is known by all but its covariates' values. One whose target was imputed is thus made anew."""

    is_first: bool = True
    label: Hashable = None
    """If given, it stands for the rows and the target."""
    found: dict[Hashable, list[Sequence[Predictor]]] = field(default_factory=dict)

    def at(self, imputation: int) -> Self:
        return replace(self, is_first=imputation == 0)

    def fit(
        self, fit: Callable[[], Sequence[Predictor]], data: Dataset, columns: Sequence[Role], how: Hashable
    ) -> Sequence[Predictor]:
        """`columns` are the targets and the cells, and `how` is whatever else decides the fit."""
        rows = self.label or tuple(data.rows.sum(partial(_digest, [*columns, WEIGHT])))
        key = rows, data.n, data.schema.names, tuple(columns), how
        if self.is_first:
            self.found.setdefault(key, []).append(models := fit())
            return models
        # Two fits that differ only in their covariates' values cannot be told apart.
        return found[0] if len(found := self.found.get(key, [])) == 1 else fit()


def _digest(columns: Sequence[Role], block: Block) -> list[bytes]:
    return [hashlib.blake2b(np.ascontiguousarray(block[x]).data, digest_size=16).digest() for x in columns]
