"""Weights that were chosen to balance some rows, and that can be chosen again for others."""

from typing import NamedTuple, Protocol

from gkrls_causal.arrays import Array
from gkrls_causal.compute.rows import Role
from gkrls_causal.findings.records import recorded_warnings
from gkrls_causal.inputs.dataset import Dataset

RATIO = Role("ratio")
"""Balancing weights, which stand in for inverse propensities or for a treatment's residual."""

NOT_REBALANCED = "The weights balance the whole sample, not each part, so these intervals may be too narrow."


class Ratios(NamedTuple):
    """The column `RATIO`, with sentences for a footer and the warnings that finding it raised."""

    values: Array
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()


class Balancing(Protocol):
    """A way to find the weights. It holds no rows."""

    @property
    def is_learned(self) -> bool:
        """Whether it rests on one repeat's models. If not, every repeat has the same weights."""

    def __call__(self, data: Dataset, part: str, /) -> Ratios:
        """`part` says which rows these are, as in " in the group 'a'". It is empty for all rows."""


def find_ratios(balancing: Balancing, data: Dataset, part: str = "") -> Ratios:
    with recorded_warnings() as raised:
        ratios = balancing(data, part)
    return ratios._replace(warnings=tuple(raised))
