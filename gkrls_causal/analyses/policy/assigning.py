"""Giving arms to new rows by a rule."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gkrls_causal.analyses.policy.questions import is_missing
from gkrls_causal.analyses.policy.search import Rule, assigned, paths
from gkrls_causal.annotations import Columns, Label
from gkrls_causal.arrays import Array
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.inputs.options import counted, named
from gkrls_causal.inputs.read import read_like


def assign_arms(rule: Rule, schema: Schema, order: Sequence[str], arms: Sequence[Label], X: Columns) -> Array:
    """`order` has all the fit's covariates, for a table without names."""
    if X is None:
        raise InputError("X is None. Pass the covariates of the rows to assign.")
    asked = {question.name: question for path, _ in paths(rule) for question, _ in path}
    new = read_like(X, schema.select(asked), order=order, missing="impute", owner="the rule")
    require_memory_rows(new, "predict()", "Call .compute() on X.")
    block = new.rows.collect()
    for name, question in asked.items():
        if question.if_missing is None and (count := is_missing(block[name]).sum()):
            raise InputError(
                f"Column {name!r} of X has {counted(count, 'missing value')}, and had none in the fit, "
                "so the rule does not say where they go. Fill them in, or leave those rows out."
            )
    for name, levels in new.unseen.items():
        warn(
            "unseen_levels",
            f"Column {name!r} of X has the new {named('level', levels)}, taken as none of those named.",
            column=name,
        )
    return np.asarray(pd.Series(arms).to_numpy()[assigned(rule, block)])
