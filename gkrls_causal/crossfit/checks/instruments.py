"""Coding instruments, and refusing those that cannot identify an effect."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gkrls_causal.compute.rows import Role
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.treatment import Arms, code_arms, count_values, value_labels
from gkrls_causal.kernels.scaling import moments


def require_two_values(data: Dataset, role: Role, what: str) -> None:
    if len(labels := value_labels(data, role, count_values(data, role))) > 2:
        raise InputError(
            f"{described(role, data.titles)} has more than two values, such as {listing(labels[:4])}, and "
            f"dml_late needs a binary {what}. Recode it, or use dml_pliv."
        )


def code_instruments(
    data: Dataset, roles: Sequence[Role], n_treatments: int, binary: bool
) -> tuple[Dataset, Arms | None]:
    """A lone instrument of two values gets arms. Their order changes no estimate, so any labels will do."""
    if len(roles) < n_treatments:
        raise InputError(
            f"There are {n_treatments} treatments but only {counted(len(roles), 'instrument')}, and each "
            "treatment needs one. Move any treatment that is not confounded to X."
        )
    if binary:
        if len(roles) > 1:
            raise InputError(f"z has {len(roles)} columns. Only dml_pliv takes several instruments.")
        require_two_values(data, roles[0], "instrument")
    for role in roles:
        counts = count_values(data, role)
        labels = value_labels(data, role, counts)
        if len(roles) == 1 and len(labels) == 2:
            control = 0 if 0 in labels else labels[0]
            data, arms = code_arms(data, role=role, control=control, counts=counts)
            return data, replace(arms, of_instrument=True)
        if role in data.levels and len(roles) > 1:
            raise InputError(
                f"{described(role, data.titles)} must hold numbers here; found {listing(labels, 3)}. A "
                "categorical instrument must be the only one. Beside others, pass a dummy for each level but "
                "one, as from pd.get_dummies(z, drop_first=True)."
            )
        if role in data.levels:
            require_memory_rows(data, "A categorical instrument", "Call .compute() on the frame.")
    return data, None


def refuse_repeats(
    data: Dataset, outcome: Role, treatments: Sequence[Role], instruments: Sequence[Role], may_comply: bool
) -> None:
    """Refuse a column that others add up to. With `may_comply`, the treatment may equal the instrument."""
    roles = [outcome, *treatments, *instruments]
    spread = moments(data.rows, lambda block: np.column_stack([block[x] for x in roles]).astype(float))
    correlations = spread.covariance * np.outer(spread.inverse_sd, spread.inverse_sd)
    rules = [
        *(
            (x, instruments[:j], "Leave it out, as you would one dummy of a set.")
            for j, x in enumerate(instruments)
        ),
        *((x, treatments[:j], "Leave it out.") for j, x in enumerate(treatments)),
        *(
            (outcome, [x], "Check the order of the arguments: y, d, z, X.")
            for x in roles[1:]
            if spread.varies[0]
        ),
    ]
    if not may_comply:
        remedy = "A treatment that is its own instrument belongs in X, or in dml_plr."
        rules += [(x, instruments, remedy) for x in treatments]
    for role, others, remedy in rules:
        order = [roles.index(x) for x in (*others, role)]
        if others and order[-1] in dependent_columns(correlations, order):
            names = listing([data.titles[x] for x in others])
            raise InputError(f"{described(role, data.titles)} is a linear function of {names}. {remedy}")
