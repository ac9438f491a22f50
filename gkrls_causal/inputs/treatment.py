"""The treatment: which value is the control, which are the other arms, or whether it is a dose."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.columns import is_numeric, plain, yes_or_no
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_series, has_names
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.sources import column_names, example_column

D = Role("d")
Given = TypeVar("Given")

MOST_ARMS = 20


@dataclass(frozen=True)
class Arms:
    """The arms in the order of their codes, the control first."""

    title: str
    labels: tuple[Label, ...]
    counts: tuple[int, ...]
    role: Role = D
    """The column of codes."""
    of_instrument: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def are_treated_and_control(self) -> bool:
        return len(self) == 2 and not self.of_instrument

    def name(self, arm: int) -> str:
        return ("control", "treated")[arm] if self.are_treated_and_control else str(self.labels[arm])

    def code(self, label: Label, argument: str) -> int:
        return _position(label, self.labels, argument)

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each contrast with the control."""
        control, *others = self.labels
        return (self.title,) if len(self) == 2 else tuple(f"{label} vs {control}" for label in others)

    @property
    def contrast(self) -> Finding:
        control, *others = (
            f"{x!r} ({counted(n, 'row')})" for x, n in zip(self.labels, self.counts, strict=True)
        )
        column = f"The instrument {self.title}" if self.of_instrument else self.title
        message = f"{column} = {', '.join(others)} against {control}."
        return note(
            "Rows", "arms", message, column=self.title, arms=[*map(str, self.labels)], n_rows=self.counts
        )


def treatment_inputs(
    given: Mapping[Role, Given], table: object, what: str = "treatment"
) -> tuple[dict[Role, Given], dict[Role, Given]]:
    """The treatments to read as numbers, and those to read as labels. `table` is where names are found."""
    numbers: dict[Role, Given] = {}
    labels: dict[Role, Given] = {}
    for role, value in given.items():
        if value is None:
            raise InputError(f"{role.name} is None. Pass the {what}, or its column's name with data=.")
        column = None
        if not isinstance(value, str):
            column = plain(as_series(value, role.name))
        elif has_names(table) and value in column_names(table, "data"):
            column = example_column(table, value)
        # A name that is no column is left for `read` to report.
        (numbers if column is None or is_numeric(column, role.name) else labels)[role] = value
    return numbers, labels


def count_values(data: Dataset, role: Role) -> dict[float, int]:
    """The rows at each value, in order of value. Past `MOST_ARMS` values it shows only that they are many."""

    def tally(block: Block) -> dict[float, int]:
        values, counts = np.unique(block[role], return_counts=True)
        return dict(zip(values[: MOST_ARMS + 1].tolist(), counts.tolist(), strict=False))

    counts = dict(sorted(data.rows.sum(tally).items()))
    if len(counts) == 1:
        value = _label(data, role, *counts)
        raise InputError(f"{role.name} is {value!r} in all {data.n:,} rows, so there is nothing to compare.")
    return counts


def code_arms(
    data: Dataset,
    *,
    role: Role,
    treated: Label | None = None,
    control: Label | None = None,
    several: bool = False,
    counts: Mapping[float, int] | None = None,
) -> tuple[Dataset, Arms]:
    """Recode the column `role` as 0 for the control, 1 for the treated, and so on if there are `several`.

    A caller that has the `counts` of `count_values` saves a pass by giving them.
    """
    counts = counts or count_values(data, role)
    labels = value_labels(data, role, counts)
    if len(labels) > (MOST_ARMS if several else 2):
        found = f"more than {MOST_ARMS}" if len(labels) > MOST_ARMS else len(labels)
        shown = listing(labels[:6]) + (", ..." if len(labels) > 6 else "")
        raise InputError(
            f"{role.name} has {found} values ({shown}), and at most {MOST_ARMS if several else 2} arms can "
            f"be used here. Use dml_ate for up to {MOST_ARMS} arms, and dml_plr or dose_response for a "
            "continuous treatment."
        )
    first = _control(labels, treated, control, role.name)
    order = [first, *(position for position in range(len(labels)) if position != first)]
    values, codes = np.array(list(counts)), np.argsort(order).astype(np.int8)
    coded = data.assign(lambda block: {role: codes[np.searchsorted(values, block[role])]})
    sizes = list(counts.values())
    return coded, Arms(
        data.titles[role], tuple(labels[i] for i in order), tuple(sizes[i] for i in order), role
    )


def value_labels(data: Dataset, role: Role, counts: Mapping[float, int]) -> list[Label]:
    """The values of `count_values` as the user wrote them."""
    return [_label(data, role, value) for value in counts]


def _label(data: Dataset, role: Role, value: float) -> Label:
    number = int(value) if float(value).is_integer() else value
    return data.levels[role][int(value)] if role in data.levels else number


def _position(label: Label, labels: Sequence[Label], argument: str) -> int:
    if not isinstance(label, Hashable) or label not in set(labels):
        raise InputError(f"{argument}={label!r} is not among the treatment's values, {listing(labels)}.")
    return list(labels).index(label)


def _control(labels: list[Label], treated: Label, control: Label, argument: str) -> int:
    active = None if treated is None else _position(treated, labels, "treated")
    if control is not None:
        baseline = _position(control, labels, "control")
        if baseline == active:
            raise InputError(f"treated and control are both {control!r}; they must be different arms.")
        return baseline
    if active is not None:
        return int(active == 0)
    if len(labels) > 2:
        return 0
    if (answers := yes_or_no(pd.Series(labels))) is not None and answers.sum() == 1:
        return int(answers.argmin())
    if set(labels) != {0, 1}:
        raise InputError(
            f"{argument} has the values {listing(labels)}. Say which is the treated arm, with treated=."
        )
    return labels.index(0)
