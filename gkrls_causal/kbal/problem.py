"""The checked arguments of a kernel balancing call, and the per-row arguments that arrive after it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import WEIGHT, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame, is_dask, require_columns
from gkrls_causal.inputs.options import check_choice, check_integer, check_number, check_seed, listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import Arms, D
from gkrls_causal.kbal.diagnosis import describe, warn_of_failure
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.weighting import OBJECTIVES, BalancingOptions, Weighting, find_weights

BASE_WEIGHT = Role("base_weight")

FEWEST_PER_ARM = 5


@dataclass(frozen=True)
class LaterColumns:
    """Where later arguments come from: the table that holds named columns, and the index they must share."""

    n: int
    table: pd.DataFrame | None = None
    index: pd.Index | None = None

    @property
    def placeholder(self) -> Any:
        """A table with the rows of the original, and no columns."""
        return np.empty((self.n, 0)) if self.index is None else pd.DataFrame(index=self.index)

    def with_table(self, data: Any) -> "LaterColumns":
        return self if data is None else replace(self, table=as_frame(data, "data"))

    def read(
        self,
        numbers: Mapping[Role, Any],
        labels: Mapping[Role, Any],
        kept: Any = None,
        missing: str = "raise",
    ) -> Dataset:
        """The arguments in the rows where `kept` is 1."""
        return read(
            self.placeholder,
            numbers={role: self.column(role.name, value) for role, value in numbers.items()},
            labels={role: self.column(role.name, value) for role, value in labels.items()},
            sample_weight=kept,
            missing=missing,
            columns=lambda _: [],
        )

    def column(self, argument: str, value: Any) -> Any:
        if value is None:
            raise InputError(f"{argument} is None. Pass its values, or its column's name with data=.")
        if not isinstance(value, str) or self.table is None:
            return value
        require_columns([value], self.table.columns, "data")
        return self.table[value]


@dataclass(frozen=True)
class BalancingProblem:
    """`data` has the arm codes under `D`, and `names` is what messages call each arm."""

    data: Dataset
    arms: Arms
    names: tuple[str, ...]
    target_arm: int | None
    recipe: BalancingOptions
    source: LaterColumns
    missing: str
    n_jobs: int | None
    notes: tuple[str, ...]
    is_survey: bool = False
    quiet: bool = False
    """Whether to leave failures for a table to show, rather than warn of each."""

    def solve(self) -> tuple[Weighting, tuple[str, ...]]:
        """The weights, and the sentences that describe them."""
        block = self.data.rows.collect()
        for code, name in enumerate(self.names):
            usable, kind = block[D] == code, ""
            if BASE_WEIGHT in block and code != self.target_arm:
                usable, kind = usable & (block[BASE_WEIGHT] > 0), " of positive base_weight and"
            # A survey's population may be a table of a few cells.
            least = 1 if self.is_survey and code == self.target_arm else FEWEST_PER_ARM
            if usable.sum() < least:
                raise InputError(
                    f"Only {usable.sum()} of the {self.data.n:,} rows are{kind} in {name}, and "
                    f"balancing needs at least {least}. Collect more, or check the coding."
                )
        groups = Groups.of(block[D], self.target_arm, block[WEIGHT], block.get(BASE_WEIGHT))
        with threads(self.n_jobs):
            weighting = find_weights(completed(self.data), groups, self.recipe)
        failures = [] if self.quiet else warn_of_failure(weighting, self.names)
        return weighting, (*describe(weighting), *failures, *self.notes, *self.data.notes)

    def without(self, dropped: Any) -> "BalancingProblem":
        """The problem without some rows, whose outcome or cluster turned out to be missing."""
        data = self.data.where(lambda _: ~dropped)
        counts = tuple(np.bincount(data.rows.collect([D])[D], minlength=2).tolist())
        note = f"{dropped.sum():,} rows missing an outcome or cluster were dropped, and the rest rebalanced."
        return replace(
            self, data=replace(data, notes=(*data.notes, note)), arms=replace(self.arms, counts=counts)
        )


def refuse_dask(table: Any) -> None:
    if is_dask(table):
        raise InputError(
            "Kernel balancing needs its rows in memory. Call .compute() on the Dask frame first."
        )


def column_list(argument: str, value: Any, offered: Sequence[str]) -> list[str]:
    """The covariates that an option picks: by name, by position, or True for all."""
    if value is None or isinstance(value, bool | np.bool_):
        return list(offered) if value else []
    names = []
    for entry in [value] if np.ndim(value) == 0 and not isinstance(value, set) else value:
        is_position = isinstance(entry, int | np.integer) and not isinstance(entry, bool)
        name = offered[entry] if is_position and 0 <= entry < len(offered) else entry
        if not isinstance(name, str) or name not in offered:
            raise InputError(
                f"{argument} has {entry!r}, which is not a covariate's name or position. "
                f"The covariates are {listing(offered)}."
            )
        names.append(name)
    return [name for name in offered if name in names]


def check_recipe(
    *,
    kernel: Any,
    bandwidth: Any,
    objective: Any,
    dims: Any,
    max_dims: Any,
    penalty: Any,
    sketch_size: Any,
    random_state: Any,
) -> BalancingOptions:
    is_linear = check_choice("kernel", kernel, ("gaussian", "linear")) == "linear"
    is_penalised = check_choice("objective", objective, OBJECTIVES) == "bias_bound"
    if not isinstance(bandwidth, str):
        bandwidth = check_number("bandwidth", bandwidth)
    elif bandwidth not in ("maxvar", "paper"):
        raise InputError(f'bandwidth must be "maxvar", "paper" or a positive number; got {bandwidth!r}.')
    conflicts = {
        'bandwidth has no meaning with kernel="linear"': is_linear and bandwidth != "maxvar",
        'max_dims limits a search, and kernel="linear" makes none': is_linear and max_dims is not None,
        "dims fixes the dimensions, and max_dims limits a search for them": not (
            dims is None or max_dims is None
        ),
        'penalty is only used by objective="bias_bound"': penalty is not None and not is_penalised,
        'objective="bias_bound" uses every dimension, so dims and max_dims do not apply': is_penalised
        and (dims is not None or max_dims is not None),
    }
    for conflict, is_found in conflicts.items():
        if is_found:
            raise InputError(f"{conflict}. Leave one of the two out.")
    return BalancingOptions(
        kernel=kernel,
        bandwidth=bandwidth,
        objective=objective,
        dims=None if dims is None else check_integer("dims", dims, least=0),
        max_dims=None if max_dims is None else check_integer("max_dims", max_dims),
        penalty=None if penalty is None else check_number("penalty", penalty),
        sketch_size=check_integer("sketch_size", sketch_size),
        seed=check_seed(random_state),
    )
