"""Reading the arguments of a call into a `Dataset`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.compute.rows import ROW, WEIGHT, Key, MemoryRows, Role, Rows, add
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs import columns as column
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import has_names
from gkrls_causal.inputs.options import check_choice, listing
from gkrls_causal.inputs.orders import common_order
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.inputs.sources import Source, gather
from gkrls_causal.inputs.survey import Reader, Survey

# Sums of squares of numbers beyond this, or all under its inverse, leave the range of floating point.
_LARGEST = 1e100


def read(
    X: Any,
    *,
    numbers: Mapping[Role, Any] | None = None,
    labels: Mapping[Role, Any] | None = None,
    sample_weight: Any = None,
    data: Any = None,
    missing: str = "raise",
    columns: Callable[[Sequence[str]], Sequence[str]] | None = None,
    factors: Callable[[Sequence[str]], Collection[str]] = lambda offered: (),
) -> Dataset:
    """Check the covariates `X` and the per-row arguments that go with them.

    `numbers` become floats, and `labels` codes into their sorted levels (an ordered category keeps its
    order); a None among them is skipped. With `data`, any argument may be column names, and X=None is every
    other column. Given the names on offer, `columns` picks the covariates to keep, and `factors` those that
    are labels whatever their dtype. Rows of zero weight are left out.
    """
    check_choice("missing", missing, ("raise", "drop", "impute"))
    roles = _roles(numbers, labels, sample_weight)
    declared: set[str] = set()

    def choose(offered: list[str]) -> dict[str, str]:
        declared.update(factors(offered))
        return {name: name for name in (offered if columns is None else columns(offered))}

    source = gather(X, roles, data, choose)
    names = tuple(key for key in source.example if isinstance(key, str))
    if not names and columns is None:
        n = len(next(iter(source.example.values()), X))
        raise InputError(f"X has 0 feature(s) (shape=({n}, 0)) while a minimum of 1 is required.")
    what = _descriptions(source)
    text = [x for x in names if x in declared or not column.is_numeric(source.example[x], what[x])]
    dataset = _load(source, _reader(source, text, labels, missing), known={}, training=True)
    for name in names:
        if name not in text:
            column.warn_of_identifier(what[name], name)
            continue
        if name not in declared and not isinstance(source.example[name].dtype, pd.CategoricalDtype):
            column.check_labels(what[name], dataset.schema.levels[name], dataset.n)
        column.warn_of_spellings(what[name], dataset.schema.levels[name])
    for role, levels in dataset.levels.items():
        column.warn_of_spellings(what[role], levels)
    return dataset


def read_like(
    X: Any,
    schema: Schema,
    *,
    order: Sequence[str] | None = None,
    numbers: Mapping[Role, Any] | None = None,
    labels: Mapping[Role, Any] | None = None,
    sample_weight: Any = None,
    missing: str = "raise",
    owner: str = "the model",
) -> Dataset:
    """Read new rows in the coding of a fitted `schema`. New labels are coded UNSEEN, and listed.

    Columns are matched by name if both sides have names or the same integer labels, and otherwise by
    position in `order`, the columns that the fit was given.
    """
    order = list(schema.names if order is None else order)

    def choose(offered: list[str]) -> dict[str, str]:
        labelled_alike = isinstance(X, pd.DataFrame) and set(order) <= set(offered)
        if labelled_alike or (schema.named and has_names(X)):
            return {name: name for name in schema.names}
        if len(offered) != len(order):
            raise InputError(
                f"X has {len(offered)} features, but {owner} is expecting {len(order)} features as input. "
                "Reshape your data to one column per feature."
            )
        return {name: offered[order.index(name)] for name in schema.names}

    roles = _roles(numbers, labels, sample_weight)
    if not schema.names and not roles:
        # A model without covariates still needs one column, to count the rows by.
        roles[ROW] = np.arange(len(X))
    source = gather(X, roles, None, choose)
    dataset = _load(
        source, _reader(source, schema.levels, labels, missing), known=schema.levels, training=False
    )
    return replace(dataset, schema=schema)


def _roles(
    numbers: Mapping[Role, Any] | None, labels: Mapping[Role, Any] | None, weight: Any
) -> dict[Role, Any]:
    every = {**(numbers or {}), **(labels or {}), WEIGHT: weight}
    return {role: value for role, value in every.items() if value is not None}


def _reader(
    source: Source, factors: Collection[str], labels: Collection[Role] | None, missing: str
) -> Reader:
    labelled = frozenset(key for key in source.example if key in factors or key in (labels or ()))
    return Reader(_descriptions(source), labelled, missing)


def _descriptions(source: Source) -> dict[Key, str]:
    def describe(key: Key) -> str:
        if isinstance(key, str):
            return f"Column {key!r} of X"
        return key.name if source.titles[key] == key.name else f"{key.name} ({source.titles[key]!r})"

    return {key: describe(key) for key in source.example}


def _load(source: Source, reader: Reader, known: Mapping[str, tuple[Any, ...]], training: bool) -> Dataset:
    if source.parts is None:
        surveys = [reader.survey(source.example)]
    else:
        import dask

        from gkrls_causal.compute.partitions import PartitionedRows, compute_all

        surveys = list(compute_all([*map(dask.delayed(reader.survey), source.parts)]))
    survey: Survey = reduce(add, surveys)
    _check(survey, reader)
    if training:
        _check_sizes(survey, reader)

    found, orders = _levels(survey, reader)
    levels: dict[Key, tuple[Any, ...]] = dict([*found.items(), *known.items()])
    mean_weight = survey.total_weight / survey.n_kept
    rows: Rows
    if source.parts is None:
        rows = MemoryRows(reader.encode(source.example, levels, 0, mean_weight))
    else:
        encode = dask.delayed(partial(reader.encode, levels=levels, mean_weight=mean_weight))
        starts = list(accumulate((part.n_input for part in surveys), initial=0))
        parts = [encode(part, first_row=start) for part, start in zip(source.parts, starts, strict=False)]
        rows = PartitionedRows(parts, [part.n_kept for part in surveys], starts)

    names = tuple(key for key in source.example if isinstance(key, str))
    unseen = {name: set(found[name]) - set(seen) for name, seen in known.items()}
    return Dataset(
        rows=rows,
        schema=Schema(
            names,
            {name: levels[name] for name in names if name in levels},
            source.named,
            orders,
            {name: source.example[name].dtype for name in names},
        ),
        levels={key: value for key, value in levels.items() if isinstance(key, Role)},
        titles=source.titles,
        n_input=survey.n_input,
        weighted=WEIGHT in source.example,
        notes=_notes(survey),
        incomplete=tuple(name for name in names if name in survey.missing_kept),
        unseen={name: tuple(sorted(new)) for name, new in unseen.items() if new},
    )


def _levels(survey: Survey, reader: Reader) -> tuple[dict[Key, tuple[Any, ...]], dict[str, tuple[Any, ...]]]:
    """The levels that codes stand for, and the orders of covariates. A role's codes follow its order."""
    levels: dict[Key, tuple[Any, ...]] = {}
    orders = {}
    for key, labels in survey.labels.items():
        what, declared, present = reader.descriptions[key], survey.orders[key], set(labels)
        whole = [order for order in set(declared) if present <= set(order)]
        if isinstance(key, Role) and whole:
            levels[key] = tuple(level for level in whole[0] if level in present)
        else:
            levels[key] = column.sort_levels(present, what)
        order = common_order(declared, levels[key]) if declared else None
        if isinstance(key, str) and order is not None:
            orders[key] = order
        elif isinstance(key, Role) and declared:
            if order is None:
                raise InputError(
                    f"{what} is ordered, but its partitions do not agree on one order of "
                    f"{listing(levels[key])}. Declare it with .astype(pd.CategoricalDtype([...], True))."
                )
            levels[key] = order
    return levels, orders


def _check(survey: Survey, reader: Reader) -> None:
    what = reader.descriptions
    for key, count in survey.infinite.items():
        raise InputError(
            f"{what[key]} has {count:,} infinite values (inf). Correct them, or drop those rows."
        )
    for key in what:
        count = survey.missing.get(key, 0)
        if count and (reader.missing == "raise" or (reader.missing == "impute" and isinstance(key, Role))):
            remedy = 'missing="drop"' if isinstance(key, Role) else 'missing="drop" or missing="impute"'
            raise InputError(
                f"{what[key]} has {count:,} missing values (NaN). Remove those rows, or pass {remedy}."
            )
    if survey.n_negative:
        raise InputError(f"{what[WEIGHT]} has {survey.n_negative:,} negative values; weights cannot be.")
    if survey.n_input == 0:
        raise InputError("X has no rows.")
    if survey.n_weightless == survey.n_input:
        raise InputError(f"{what[WEIGHT]} is zero in every row; at least one weight must be non-zero.")
    if survey.n_kept == 0:
        raise InputError("Every row has a missing value, so none is left after dropping them.")


def _check_sizes(survey: Survey, reader: Reader) -> None:
    for key, sizes in survey.largest.items():
        what, largest = reader.descriptions[key], max(sizes)
        usable = largest == 0 or 1 / _LARGEST <= largest <= _LARGEST
        if not (np.isfinite(survey.total_weight) if key == WEIGHT else usable):
            raise InputError(
                f"{what} has values of size {largest:.0e}, too {'large' if largest > 1 else 'small'} to "
                "compute with. Change its units, or set any code for missing values to NaN."
            )
        if key == WEIGHT and survey.n_kept >= 10 and largest > survey.total_weight / 2:
            warn(
                f"{what} gives one row {largest / survey.total_weight:.0%} of all the weight, so results "
                "rest on that row and their standard errors mean little. Check the weights, or trim them."
            )


def _notes(survey: Survey) -> tuple[str, ...]:
    notes = []
    if survey.n_weightless:
        notes.append(f"{survey.n_weightless:,} rows of zero weight were left out.")
    if dropped := survey.n_input - survey.n_weightless - survey.n_kept:
        notes.append(f"{dropped:,} rows with missing values were dropped.")
    if survey.missing_kept:
        notes.append(
            f"{sum(survey.missing_kept.values()):,} missing values were imputed, in "
            f"{listing(survey.missing_kept)}."
        )
    return tuple(notes)
