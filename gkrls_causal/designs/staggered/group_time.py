"""A cell is one cohort in one period, with the rows that it is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, note, warn
from gkrls_causal.inputs.adoption import COHORT, DATED, NEVER, Adoption
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.panels import TIME
from gkrls_causal.inputs.treatment import D


@dataclass(frozen=True)
class GroupTime:
    """Rows are positions in the panel's block. In a panel, the earlier and later rows are in step."""

    cohort: int
    base: int
    period: int
    treated: Indices
    comparison: Indices
    """In the cell's period."""
    treated_base: Indices
    comparison_base: Indices


class Average(NamedTuple):
    """One of the weighted means whose signed sum is a cell's estimate."""

    rows: Indices
    values: Vector
    weights: Vector
    """They sum to 1."""
    sign: int
    of_treated: bool

    @property
    def total(self) -> float:
        return float(self.sign * self.weights @ self.values)


@dataclass(frozen=True)
class GroupTimeEstimate:
    """A cell's estimate, with the residuals from which its variance is found."""

    cell: GroupTime
    estimate: float
    averages: Sequence[Average]
    """The first is over the target."""
    weights: Vector
    """Of the comparison rows in the cell's period."""
    covariates: tuple[Indices, Indices]
    """The rows whose covariates stand for those treated rows and for those comparison rows."""
    bias: float = 0.0
    """What the imbalance that remains is predicted to add."""
    placebos: Average | None = None
    """What comparison units would show in the treated's place, if that is not just their residuals."""
    is_adjusted: bool = False
    """Whether `bias` was taken off the estimate."""
    imbalance: float = 0.0
    """The SD of the bias that paired weights leave. The cells' biases are taken to move together."""
    lacking: float = 0.0
    """The share of the treated whose level of a factor has no comparison. NaN if it could not be removed."""


def shares(weights: Vector) -> Vector:
    return np.asarray(weights / weights.sum())


def rounding_error(block: Block) -> float:
    """A difference in the outcome that is no larger than this comes from arithmetic alone."""
    return 1e-13 * float(np.abs(block[Y]).max())


def count_used(cells: Sequence[GroupTime], n: int) -> int:
    used = np.zeros(n, bool)
    for cell in cells:
        used[np.concatenate([cell.treated, cell.comparison, cell.treated_base, cell.comparison_base])] = True
    return int(used.sum())


def describe_adoption(adoption: Adoption, never_only: bool) -> list[Finding]:
    block, noun = adoption.panel.block, adoption.noun
    first = np.unique(block[adoption.panel.unit], return_index=True)[1]
    cohorts, dated = block[COHORT][first], block[DATED][first]
    treated, n_cohorts = cohorts[cohorts < NEVER], len(np.unique(cohorts[dated & (cohorts < NEVER)]))
    never = counted(len(cohorts) - len(treated), f"never-treated {noun}")
    others = never if never_only else f"those not yet treated, which include {never}"
    who = counted(len(treated), noun) + (f" in {counted(n_cohorts, 'cohort')}" if n_cohorts else "")
    verb = "is" if len(treated) == 1 else "are"
    found = [note("Rows", "cohorts", f"{who} {verb} compared with {others}.", n_treated=len(treated))]
    if n_undated := np.sum(~dated):
        words = (
            f"A gap hides the date of adoption of {counted(n_undated, noun)}. They count in the main "
            "estimate, but not in effects by cohort or time, unless you pass adoption=."
        )
        found.append(caveat("Rows", "undated_adoption", words, n_units=n_undated))
    if count := adoption.anticipation:
        early = f"Effects may begin {counted(count, 'period')} before adoption."
        found.append(note("Method", "anticipation", early, n_periods=count))
    return found


def report_lost(adoption: Adoption, cells: Sequence[GroupTime], clusters: Sequence[Role]) -> None:
    """Warn of treated rows that are in no cell."""
    panel, block = adoption.panel, adoption.panel.block
    noun = "cluster" if panel.clusters else adoption.noun if clusters else "row"
    lost = (block[D] == 1) & (True if adoption.among is None else adoption.among)
    if not (total := lost.sum()):
        raise InputError("No row is under treatment.")
    for cell in cells:
        lost[cell.treated] = False
    if not lost.any():
        return
    row = np.flatnonzero(lost)[np.argmin(block[TIME][lost])]
    example = f"{panel.name(panel.unit, block[panel.unit][row])} at {panel.name(TIME, block[TIME][row])}"
    if lost.sum() == total:
        raise InputError(
            f"There are no comparison {adoption.noun}s to speak of: no treated row, such as that of "
            f"{example}, has two or more {noun}s that are untreated both then and before. With none, an "
            "effect cannot be told from the passing of time, and with one there is no standard error."
        )
    message = (
        f"{counted(lost.sum(), 'treated row')} of {total:,}, starting with {example}, had fewer than two "
        f"untreated {noun}s to compare with, and {'was' if lost.sum() == 1 else 'were'} left out. The "
        "estimate is the mean effect over the other treated rows."
    )
    warn("no_comparisons", message, private=[example], n_rows=lost.sum(), n_treated=total)
