"""What becomes of a level in new data that the fit did not see."""

from collections.abc import Sequence

from gkrls_causal.annotations import Label
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.terms.linear import FixedEffect, RandomEffect
from gkrls_causal.engine.terms.varying import Varying
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, named
from gkrls_causal.models.formula.expressions import FormulaColumns


def check_unseen(data: Dataset, design: Design) -> None:
    for name, levels in data.unseen.items():
        _check_levels(name, levels, design)
    for term in design.absorbed:
        if count := data.rows.sum(term.n_unknown):
            raise InputError(
                f"{counted(count, 'row of X has', 'rows of X have')} a level of {term.label} that the fit "
                "did not see, and a fixed effect has no value there. Leave out those rows."
            )


def _check_levels(name: str, levels: Sequence[Label], design: Design) -> None:
    users = [term for term in design.terms if name in term.sources]
    found = f"Column {name!r} of X has the {named('level', levels)}, which the fit did not see"
    if any(isinstance(term, FixedEffect | FormulaColumns) for term in users):
        raise InputError(
            f"{found}, and a fixed effect has no value there. Use re({name}) to predict new levels."
        )
    if any(isinstance(term, Varying) and name in term.by.variable.sources for term in users):
        raise InputError(f"{found}, so by={name} has no smooth for it. Leave out those rows.")
    if not all(isinstance(term, RandomEffect) for term in users):
        warn(
            "untyped",
            f"{found}. In the kernel a new level is placed at the average of those that it did see.",
        )
