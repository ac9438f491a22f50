"""Reading the arguments of a call into a `Dataset`: survey the columns, check the counts, encode the rows."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeAlias, get_args

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label, Missing, Positions
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, MemoryRows, Role, Rows, add
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.columns import (
    common_order,
    is_numeric,
    sort_levels,
    yes_or_no,
)
from gkrls_causal.inputs.dataset import Dataset, Schema, described
from gkrls_causal.inputs.frames import has_names, is_dask, outline
from gkrls_causal.inputs.misread import check_labels, check_marks, check_numbers, check_spellings
from gkrls_causal.inputs.options import check_choice, counted, listing
from gkrls_causal.inputs.sources import Census, Reader, Source, gather, pick

Levels = Mapping[Key, tuple[Label, ...]]


def load(
    source: Source, reader: Reader, known: Mapping[str, tuple[Label, ...]], keeps: bool = False
) -> tuple[Dataset, Census]:
    """The rows, with the labels of the `known` columns coded as before, and what was found in them.

    If it `keeps`, Dask's workers hold on to every column that is not a covariate.
    """
    if source.table is not None:
        from gkrls_causal.inputs.partitioned import UnsteadyFrame

        with suppress(UnsteadyFrame):
            return _load(source, reader, known, keeps, may_be_steady=True)
    return _load(source, reader, known, keeps, may_be_steady=False)


def _load(
    source: Source, reader: Reader, known: Mapping[str, tuple[Label, ...]], keeps: bool, may_be_steady: bool
) -> tuple[Dataset, Census]:
    if source.table is None:
        surveys = [reader.survey(source.example)]
    else:
        from gkrls_causal.inputs.partitioned import stable_partitions

        # Selecting first lets Dask read only these columns from Parquet.
        table, summarise = source.table[source.labels], partial(_survey, reader, source.columns)
        held = stable_partitions(table, summarise, may_be_steady)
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
        encode = partial(_encode, reader, source.columns, levels, mean_weight)
        origin = held.origin(source, reader, encode, keeps)
        rows = origin.rows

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
        missing=reader.missing,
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
        if not reader.fills or isinstance(key, Role):
            raise InputError(
                f"{what[key]} has {counted(survey.missing[key], 'missing value')} (NaN), and no others. "
                f"Check how it was read or merged{', or leave it out' if isinstance(key, str) else ''}."
            )
    refused = [
        key
        for key in what
        if key in survey.missing and key not in reader.optional
        if reader.missing in ("raise", NO_RULE) or (reader.fills and isinstance(key, Role))
    ]
    if refused:
        raise _missing_values({key: survey.missing[key] for key in refused}, reader)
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


def _missing_values(counts: Mapping[Key, int], reader: Reader) -> InputError:
    (first, count), *others = counts.items()
    found = f"{reader.descriptions[first]} has {counted(count, 'missing value')} (NaN)."
    if others:
        names = [
            f"{repr(key) if isinstance(key, str) else reader.descriptions[key]} ({n:,})" for key, n in others
        ]
        found += f" Values are also missing in {', '.join(names)}."
    can_fill = all(isinstance(key, str) for key in counts)
    rules = 'missing="drop" or missing="impute"' if can_fill else 'missing="drop"'
    remedy = "fill in the gaps" if reader.missing == NO_RULE else f"pass {rules}"
    advice = f" Remove {'those rows' if others or count > 1 else 'that row'}, or {remedy}."
    needed = [reader.descriptions[key] for key in counts if isinstance(key, Role)]
    if needed and reader.missing != NO_RULE and (reader.fills or len(needed) < len(counts)):
        advice += (
            f" To keep the rows that lack only covariates, remove those that lack {' or '.join(needed)}, "
            'and pass missing="impute".'
        )
    # A remedy for one column would only lead to another error, if a second cannot be filled either.
    remedies = [reader.remedies.get(key, "") for key in counts] if len(needed) < 2 else []
    return InputError(found + advice + "".join(remedies))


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


Given: TypeAlias = Mapping[Role, object]
"""Per-row arguments as the user gave them."""

NO_RULE = "no rule"
"""In place of `missing` or `as_is`, for a call without it. A missing value is then simply an error."""


def read(
    X: object,
    *,
    numbers: Given | None = None,
    labels: Given | None = None,
    sample_weight: object = None,
    data: object = None,
    missing: str = NO_RULE,
    columns: Callable[[Sequence[str]], Sequence[str]] | None = None,
    factors: Callable[[Sequence[str]], Collection[str]] = lambda offered: (),
    optional: Collection[Role] = (),
    remedies: Mapping[Key, str] | None = None,
    strict: bool = False,
    as_is: Positions | None = NO_RULE,
) -> Dataset:
    """Check the covariates `X` and the per-row arguments that go with them.

    `numbers` become floats, and `labels` codes into their sorted levels (an ordered category keeps its
    order); a None among them is skipped. With `data`, any argument may be column names. Given the names on
    offer, `columns` picks the covariates to keep, and `factors` those that are labels whatever their dtype.
    Rows of zero weight are left out. The `optional` numbers may be NaN, and `remedies` end the error about
    another column's missing values.

    Given `as_is`, cells that were probably misread are refused in all other columns. A `strict` reading also
    refuses those that would ruin a causal estimate, and X=None, which otherwise is every other column.
    """
    if missing is not NO_RULE:
        check_choice("missing", missing, get_args(Missing))
    if data is None and isinstance(X, list | tuple) and not X:
        X = np.empty((0, 0))
    roles = _roles(numbers, labels, sample_weight)
    declared: set[str] = set()

    def choose(offered: list[str]) -> dict[str, str]:
        declared.update(factors(offered))
        return {name: name for name in (offered if columns is None else columns(offered))}

    source = gather(X, roles, data, choose)
    names = tuple(key for key in source.example if isinstance(key, str))
    if not names and columns is None:
        n = len(outline(X if data is None else data, "X"))
        raise InputError(f"X has 0 feature(s) (shape=({n}, 0)) while a minimum of 1 is required.")
    if X is None and names and strict:
        raise InputError(
            "X is missing. Name the covariates among the other columns of data, which are "
            f"{listing(names, 30)}. Leave out any that the treatment could affect, or pass X=[] for none."
        )
    what = _descriptions(source)
    text = [x for x in names if x in declared or not is_numeric(source.example[x], what[x])]
    reader = _reader(source, text, labels, missing)
    reader = replace(reader, optional=frozenset(optional), remedies=remedies or {})
    # A causal call keeps folds and predictions for each row anyway.
    dataset, survey = load(source, reader, {}, keeps=strict)
    dataset = replace(dataset, strict=strict)
    if as_is is not NO_RULE:
        dataset = replace(dataset, offers_as_is=True, as_is=_meant_as_is(as_is, source))
    for role in numbers or ():
        column = source.example.get(role)
        if column is not None and not is_numeric(column, what[role]) and yes_or_no(column) is not None:
            said = note("Rows", "yes_or_no", f"{source.titles[role]} is 1 for yes, and 0 for no.")
            dataset = replace(dataset, notes=(*dataset.notes, said))
    check_numbers(dataset, survey.ends, survey.total_weight)
    found: list[tuple[Key, tuple[Label, ...]]] = [*dataset.schema.levels.items(), *dataset.levels.items()]
    for key, levels in found:
        if key not in dataset.as_is:
            is_category = isinstance(source.example[key].dtype, pd.CategoricalDtype)
            if key not in declared:
                check_labels(dataset, key, levels, is_category)
            check_spellings(dataset, key, levels)
            check_marks(dataset, key, levels, is_category)
    if X is None and names:
        message = f"X was not given, so every other column is a covariate: {listing(names, 12)}."
        return replace(dataset, notes=(*dataset.notes, note("Note", "all_columns", message, columns=names)))
    return dataset


def _meant_as_is(given: Positions | None, source: Source) -> frozenset[Key]:
    """A column goes by its own name, by its argument's, or by its position among the covariates."""
    covariates = [key for key in source.example if isinstance(key, str)]
    names: list[tuple[object, Key]] = [(name, name) for name in covariates]
    names += [(name, role) for role, title in source.titles.items() for name in (title, role.name)]
    known = [*names, *enumerate(covariates)]
    wanted = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[arg-type]
    if absent := [x for x in wanted if x not in [name for name, _ in known]]:
        used = dict.fromkeys(name for name, _ in names)
        raise InputError(f"as_is has {listing(absent)}, not among this call's columns: {listing(used, 30)}.")
    return frozenset(key for name, key in known if name in wanted)


def read_like(
    X: Any,
    schema: Schema,
    *,
    order: Sequence[str] | None = None,
    numbers: Given | None = None,
    labels: Given | None = None,
    sample_weight: object = None,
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
        X, roles[ROW] = (X.assign(row=0), "row") if is_dask(X) else (X, np.arange(len(X)))
    source = gather(X, roles, None, choose)
    dataset, _ = load(source, _reader(source, schema.levels, labels, missing), known=schema.levels)
    return replace(dataset, schema=schema)


def read_again(data: Dataset, numbers: Given | None, labels: Given | None) -> Dataset:
    """The rows of a Dask frame with further columns. Rows that lack one are left out.

    The columns that `data` has are read again beside them, since two reads need not share an order.
    """
    assert data.origin is not None
    first, reader = data.origin.source, data.origin.reader
    further = gather(None, _roles(numbers, labels, None), first.table, lambda _: {})
    source = replace(
        first,
        example={**first.example, **further.example},
        titles={**first.titles, **further.titles},
        columns={**first.columns, **further.columns},
    )
    rule = reader.missing if reader.fills else "drop"
    reader = Reader(_descriptions(source), reader.labelled | set(labels or ()), rule, reader.optional)
    return load(source, reader, known={})[0]


def _roles(numbers: Given | None, labels: Given | None, weight: object) -> dict[Role, object]:
    every = {**(numbers or {}), **(labels or {}), WEIGHT: weight}
    return {role: value for role, value in every.items() if value is not None}


def _reader(
    source: Source, factors: Collection[str], labels: Collection[Role] | None, missing: str
) -> Reader:
    labelled = frozenset(key for key in source.example if key in factors or key in (labels or ()))
    return Reader(_descriptions(source), labelled, missing)


def _descriptions(source: Source) -> dict[Key, str]:
    return {key: described(key, source.titles) for key in source.example}
