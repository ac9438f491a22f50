"""Binary or mostly zero outcomes, of which an arm may have seen too few events to show its noise."""

from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inference.influence import PseudoEvents
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import Arms


class Events(NamedTuple):
    """The further events to allow for in the whole study, and in a group or a term of a projection."""

    overall: PseudoEvents | None = None
    in_parts: PseudoEvents | None = None


def count_events(data: Dataset, outcome: Role, arms: Arms | None) -> Events:
    """Also warns, with the counts, if they are few."""
    size = len(arms) if arms else 1

    def tally(block: Block) -> Matrix:
        y = block[outcome] * 1.0
        arm = block[arms.role] if arms else np.zeros(len(y), int)
        return np.array([np.bincount(arm, x, size) for x in (y == 0, y != 0, y == 1, y**2)])

    zeros, others, ones, squares = data.rows.sum(tally)
    is_binary = (others == ones).all()
    if not (is_binary or zeros.sum() > others.sum()):
        return Events()
    rarer, value = (zeros, "0") if zeros.sum() < others.sum() else (others, "1" if is_binary else "not 0")
    few = bool(min(others.min(), zeros.min() if is_binary else np.inf) < thresholds.FEW)
    if few:
        _warn_of_few(outcome, arms, rarer, zeros + others, value)
    if arms is None:
        return Events()
    # As in a score test, an arm is granted the events that it would have had at the rate of all rows.
    missed = np.clip(
        (zeros + others) * rarer.sum() / data.n - rarer,
        thresholds.LEAST_PSEUDO_EVENTS,
        thresholds.MOST_PSEUDO_EVENTS,
    )
    square = float(squares.sum() / others.sum())
    return Events(
        PseudoEvents(arms.role, square * missed) if few else None,
        PseudoEvents(arms.role, np.full(size, square * thresholds.PSEUDO_EVENTS)),
    )


def _warn_of_few(outcome: Role, arms: Arms | None, events: Vector, sizes: Vector, value: str) -> None:
    names = [f" with {arms.title} = {label!r}" for label in arms.labels] if arms else [""]
    short = np.minimum(events, sizes - events) < thresholds.FEW
    consequence = "The estimate rests on those few, and can hardly be adjusted for covariates."
    if (
        arms
        and events.sum() >= thresholds.COMMON_EVENT * sizes.sum()
        and sizes[short].max(initial=0) < thresholds.SMALL_ARM
    ):
        arm = int(sizes.argmin())
        # A smaller arm has had its own warning.
        if sizes[arm] >= thresholds.FEW:
            warn(
                "small_arm",
                f"{arms.role.name} has only {sizes[arm]:.0f} rows of arm {arms.labels[arm]!r}, and in "
                f"{events[arm]:.0f} of them {outcome.name} is {value}. {consequence}",
            )
        return
    counts = [
        f"{x:,.0f} of {counted(int(n), 'row')}{name}" for x, n, name in zip(events, sizes, names, strict=True)
    ]
    what = "zeros" if value == "0" else "events"
    warn(
        "few_events",
        f"{outcome.name} has few {what}: in {' and '.join(counts)}, it is {value}. {consequence}",
        events=events,
        rows=sizes,
    )
