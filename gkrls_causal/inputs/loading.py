"""From raw columns to a `Dataset`: survey them, check the counts, and encode the rows."""

from collections.abc import Iterator, Mapping
from functools import partial, reduce
from itertools import accumulate

import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.compute.rows import WEIGHT, Block, Key, MemoryRows, Role, Rows, add
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.census import Census, Reader
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.labels import sort_levels
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.orders import common_order
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.inputs.sources import Source, pick

Levels = Mapping[Key, tuple[Label, ...]]


def load(source: Source, reader: Reader, known: Mapping[str, tuple[Label, ...]]) -> tuple[Dataset, Census]:
    """The rows, with the labels of the `known` columns coded as before, and what was found in them."""
    if source.table is None:
        surveys = [reader.survey(source.example)]
    else:
        from gkrls_causal.inputs.steady import steady

        # Selecting first lets Dask read only these columns from Parquet.
        held = steady(source.table[source.labels], partial(_survey, reader, source.columns))
        surveys = list(held.summaries)
    survey: Census = reduce(add, surveys)
    _check(survey, reader)

    found, orders = _levels(survey, reader)
    levels: dict[Key, tuple[Label, ...]] = dict([*found.items(), *known.items()])
    mean_weight = survey.total_weight / survey.n_kept
    rows: Rows
    if source.table is None:
        rows, origin = MemoryRows(reader.encode(source.example, levels, 0, mean_weight)), None
    else:
        from dask.delayed import delayed

        from gkrls_causal.compute.partitions import PartitionedRows
        from gkrls_causal.inputs.aligned import Origin

        encode = partial(_encode, reader, source.columns, levels, mean_weight)
        starts = list(accumulate((part.n_input for part in surveys), initial=0))
        parts = [*map(delayed(encode), held.parts, starts)]
        numbering = None if held.positional else parts[0].key
        rows = PartitionedRows(parts, [part.n_kept for part in surveys], starts, numbering)
        origin = Origin(source, reader, held, encode, rows)

    names = tuple(key for key in source.example if isinstance(key, str))
    unseen = {name: set(found[name]) - set(seen) for name, seen in known.items()}
    dataset = Dataset(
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
        notes=tuple(_notes(survey)),
        incomplete=tuple(name for name in names if name in survey.missing_kept),
        unseen={name: sort_levels(new, name) for name, new in unseen.items() if new},
        ordered=frozenset(key for key, each in survey.orders.items() if each and isinstance(key, Role)),
        origin=origin,
    )
    return dataset, survey


def _survey(reader: Reader, columns: Mapping[Key, Label], part: pd.DataFrame) -> Census:
    return reader.survey(pick(columns, part))


def _encode(
    reader: Reader,
    columns: Mapping[Key, Label],
    levels: Levels,
    mean_weight: float,
    part: pd.DataFrame,
    first_row: int = 0,
) -> Block:
    return reader.encode(pick(columns, part), levels, first_row, mean_weight)


def _levels(survey: Census, reader: Reader) -> tuple[Levels, dict[str, tuple[Label, ...]]]:
    """The levels that codes stand for, and the orders of covariates. A role's codes follow its order."""
    levels: dict[Key, tuple[Label, ...]] = {}
    orders = {}
    for key, labels in survey.labels.items():
        what, declared, present = reader.descriptions[key], survey.orders[key], set(labels)
        whole = [order for order in set(declared) if present <= set(order)]
        if isinstance(key, Role) and whole:
            levels[key] = tuple(level for level in whole[0] if level in present)
        else:
            levels[key] = sort_levels(present, what)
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


def _check(survey: Census, reader: Reader) -> None:
    what = reader.descriptions
    for key, count in survey.infinite.items():
        raise InputError(
            f"{what[key]} has {counted(count, 'infinite value')} (inf). Correct or drop such rows."
        )
    empty = [key for key in what if survey.missing.get(key) == survey.n_input - survey.n_weightless]
    for key in empty:
        if reader.missing != "impute" or isinstance(key, Role):
            raise InputError(
                f"{what[key]} has {counted(survey.missing[key], 'missing value')} (NaN), and no others. "
                f"Check how it was read or merged{', or leave it out' * isinstance(key, str)}."
            )
    for key in what:
        count = survey.missing.get(key, 0) * (key not in reader.optional)
        if count and (reader.missing == "raise" or (reader.missing == "impute" and isinstance(key, Role))):
            remedy = 'missing="drop"' if isinstance(key, Role) else 'missing="drop" or missing="impute"'
            raise InputError(
                f"{what[key]} has {counted(count, 'missing value')} (NaN). Remove "
                f"{'those rows' if count > 1 else 'that row'}, or pass {remedy}."
                + reader.remedies.get(key, "")
            )
    if survey.n_negative:
        raise InputError(
            f"{what[WEIGHT]} has {counted(survey.n_negative, 'negative value')}; weights cannot be."
        )
    if survey.n_input == 0:
        raise InputError("X has no rows.")
    if survey.n_weightless == survey.n_input:
        raise InputError(f"{what[WEIGHT]} is zero in every row; at least one weight must be non-zero.")
    if survey.n_kept == 0:
        worst = sorted(survey.missing, key=survey.missing.__getitem__, reverse=True)[:3]
        raise InputError(
            "Every row has a missing value, so none is left after dropping them. "
            f"{'; '.join(f'{what[key]} lacks {survey.missing[key]:,}' for key in worst)}. Leave out the "
            'emptiest columns, or pass missing="impute".'
        )


def _notes(survey: Census) -> Iterator[Finding]:
    if count := survey.n_weightless:
        rows = counted(count, "row of zero weight was", "rows of zero weight were")
        yield note("Rows", "zero_weight_rows", f"{rows} left out.", n_rows=count)
    if count := survey.n_input - survey.n_weightless - survey.n_kept:
        rows = counted(count, "row with missing values was", "rows with missing values were")
        yield note("Rows", "rows_dropped", f"{rows} dropped.", n_rows=count)
    if count := sum(survey.missing_kept.values()):
        values, columns = counted(count, "missing value was", "missing values were"), [*survey.missing_kept]
        message = f"{values} imputed, in {listing(columns)}."
        yield note("Rows", "values_imputed", message, n_values=count, columns=columns)
