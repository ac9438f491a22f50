"""The checked arguments of a kernel balancing call."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import WEIGHT, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import note
from gkrls_causal.inputs.arguments import covariate_names, one_or_several
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import is_dask
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import (
    check_choice,
    check_integer,
    check_number,
    check_seed,
    counted,
    listing,
)
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.kbal.diagnosis import warn_of_failure, warn_of_redundancy
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.weighting import OBJECTIVES, BalancingOptions, Weighting, find_weights

BASE_WEIGHT = Role("base_weight")
CONSTRAINTS = Role("constraints")


@dataclass(frozen=True)
class BalancingProblem:
    """`data` has the codes of the `arms`, and `names` is what messages call each arm."""

    data: Dataset
    arms: Arms
    names: tuple[str, ...]
    target_arm: int | None
    recipe: BalancingOptions
    source: LaterColumns
    missing: str
    n_jobs: int | None
    is_survey: bool = False
    quiet: bool = False
    """Whether to leave failures for a table to show, rather than warn of each."""

    def posed(self, exact: object, mean_first: object, constraints: Sequence[Role]) -> "BalancingProblem":
        """With the means to balance, and a warning of any covariates that are redundant."""
        names, block = self.data.schema.names, self.data.rows.collect(constraints)
        first = picked(names, mean_first, "mean_first")
        if first and self.recipe.kernel == "linear" and len(first) < len(names):
            raise InputError('kernel="linear" balances means alone, so mean_first must be True or left out.')
        if constant := [self.data.titles[role] for role in constraints if np.ptp(block[role]) == 0]:
            raise InputError(f"constraints has {listing(constant)}, which does not vary. Leave it out.")
        recipe = replace(
            self.recipe, exact=picked(names, exact, "exact"), mean_first=first, constraints=constraints
        )
        warn_of_redundancy(completed(self.data))
        return replace(self, recipe=recipe)

    @property
    def codes(self) -> Indices:
        """Each row's arm."""
        return self.data.rows.collect()[self.arms.role]

    def solve(self) -> Weighting:
        block = self.data.rows.collect()
        for code, name in enumerate(self.names):
            usable, kind = self.codes == code, ""
            if BASE_WEIGHT in block and code != self.target_arm:
                usable, kind = usable & (block[BASE_WEIGHT] > 0), " of positive base_weight and"
            # A survey's population may be a table of a few cells.
            least = 1 if self.is_survey and code == self.target_arm else thresholds.ROWS_TO_BALANCE
            if usable.sum() < least:
                raise InputError(
                    f"Only {usable.sum()} of the {self.data.n:,} rows "
                    f"{'is' if usable.sum() == 1 else 'are'}{kind} in {name}, and "
                    f"balancing needs at least {least}. Collect more, or check the coding."
                )
        groups = Groups.of(self.codes, self.target_arm, block[WEIGHT], block.get(BASE_WEIGHT))
        with threads(self.n_jobs):
            weighting = find_weights(completed(self.data), groups, self.recipe)
        if not self.quiet:
            warn_of_failure(weighting, self.names)
        return weighting

    def without(self, dropped: Mask) -> "BalancingProblem":
        """The problem without some rows, whose outcome or cluster turned out to be missing."""
        data = self.data.where(lambda _: ~dropped)
        counts = tuple(np.bincount(self.codes[~dropped], minlength=2).tolist())
        rows, were = counted(dropped.sum(), "row"), "was" if dropped.sum() == 1 else "were"
        message = f"{rows} missing an outcome or cluster {were} dropped, and the rest rebalanced."
        notes = (*data.notes, note("Rows", "rows_rebalanced", message, n=dropped.sum()))
        return replace(self, data=replace(data, notes=notes), arms=replace(self.arms, counts=counts))


def refuse_dask(table: object) -> None:
    if is_dask(table):
        raise InputError(
            "Kernel balancing needs its rows in memory. Call .compute() on the Dask frame first."
        )


def picked(offered: Sequence[str], value: object, argument: str) -> list[str]:
    """The covariates that an option picks, in their own order. True is all of them."""
    if value is None or isinstance(value, bool | np.bool_):
        return list(offered) if value else []
    entries = one_or_several(value)
    if any(isinstance(x, bool) for x in entries):
        raise InputError(f"{argument} holds True or False. Give the covariates' names or positions.")
    chosen = covariate_names(offered, entries, argument) if entries else []
    return [name for name in offered if name in chosen]


def check_recipe(
    *,
    kernel: str,
    bandwidth: float | str,
    scaling: str,
    objective: str,
    dims: int | None,
    max_dims: int | None,
    penalty: float | None,
    sketch_size: int,
    random_state: int | None,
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
        keeps_tails=check_choice("scaling", scaling, ("auto", "paper")) == "paper" or is_linear,
        objective=objective,
        dims=None if dims is None else check_integer("dims", dims, least=0),
        max_dims=None if max_dims is None else check_integer("max_dims", max_dims),
        penalty=None if penalty is None else check_number("penalty", penalty),
        sketch_size=check_integer("sketch_size", sketch_size),
        seed=check_seed(random_state),
    )
