"""A factor's levels as tables and plots list them, and the baseline that they are compared with."""

from collections.abc import Mapping

from gkrls_causal.annotations import Baselines, Label
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.inputs.options import listing


def in_order(schema: Schema, name: str) -> list[int]:
    """A factor's codes in the order of an ordered category, and otherwise sorted."""
    code = {level: position for position, level in enumerate(schema.levels[name])}
    return [code[level] for level in schema.orders.get(name, code) if level in code]


def baseline_first(schema: Schema, name: str, baselines: Baselines) -> list[int]:
    """A factor's codes: its baseline's, by default the level that sorts first, and then the rest in order."""
    first = schema.levels[name].index(baselines[name]) if name in baselines else 0
    return [first, *(code for code in in_order(schema, name) if code != first)]


def matrix_columns(schema: Schema, codes: Mapping[str, list[int]]) -> list[int]:
    """The columns of `schema.matrix` that hold each number, and these codes of each factor."""
    columns, start = [], 0
    for name in schema.names:
        columns += [start + code for code in codes.get(name, [0])]
        start += len(schema.levels.get(name, [0]))
    return columns


def check_baselines(baselines: Baselines | None, schema: Schema) -> dict[str, Label]:
    """The chosen baselines, each as its factor spells it."""
    if baselines is None:
        return {}
    if not isinstance(baselines, Mapping):
        raise InputError(
            f"baseline must map factors to levels, like {{'region': 'west'}}; got {baselines!r}."
        )
    checked = {}
    for name, level in baselines.items():
        if name not in schema.levels:
            known = f"The factors are {listing(schema.levels)}." if schema.levels else "There are no factors."
            raise InputError(f"baseline names {name!r}, which is not a factor. {known}")
        levels = schema.levels[name]
        if level not in levels:
            raise InputError(
                f"The baseline {level!r} is not a level of {name!r}, which has {listing(levels)}."
            )
        checked[name] = levels[levels.index(level)]
    return checked


def baseline_note(baselines: Baselines) -> list[Finding]:
    pairs = ", ".join(f"{name} = {listing([level])}" for name, level in baselines.items())
    message = f"{'Baselines' if len(baselines) > 1 else 'Baseline'}: {pairs}."
    return [caveat("Estimand", "baseline", message, baselines=baselines)] if baselines else []
