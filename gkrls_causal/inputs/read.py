"""Reading the arguments of a call into a `Dataset`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from gkrls_causal.annotations import Label
from gkrls_causal.compute.rows import ROW, WEIGHT, Key, Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import note
from gkrls_causal.inputs import labels as label
from gkrls_causal.inputs.census import Reader
from gkrls_causal.inputs.columns import is_numeric
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.frames import has_names, is_dask, outline
from gkrls_causal.inputs.loading import load
from gkrls_causal.inputs.numbers import check_numbers
from gkrls_causal.inputs.options import check_choice, listing
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.inputs.sources import Source, gather

Given: TypeAlias = Mapping[Role, object]
"""Per-row arguments as the user gave them."""


def read(
    X: object,
    *,
    numbers: Given | None = None,
    labels: Given | None = None,
    sample_weight: object = None,
    data: object = None,
    missing: str = "raise",
    columns: Callable[[Sequence[str]], Sequence[str]] | None = None,
    factors: Callable[[Sequence[str]], Collection[str]] = lambda offered: (),
    optional: Collection[Role] = (),
    remedies: Mapping[Key, str] | None = None,
) -> Dataset:
    """Check the covariates `X` and the per-row arguments that go with them.

    `numbers` become floats, and `labels` codes into their sorted levels (an ordered category keeps its
    order); a None among them is skipped. With `data`, any argument may be column names, and X=None is every
    other column. Given the names on offer, `columns` picks the covariates to keep, and `factors` those that
    are labels whatever their dtype. Rows of zero weight are left out. The `optional` numbers may be NaN,
    and `remedies` end the error about another column's missing values.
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
        n = len(outline(X if data is None else data, "X"))
        raise InputError(f"X has 0 feature(s) (shape=({n}, 0)) while a minimum of 1 is required.")
    what = _descriptions(source)
    text = [x for x in names if x in declared or not is_numeric(source.example[x], what[x])]
    reader = _reader(source, text, labels, missing)
    dataset, survey = load(source, replace(reader, optional=frozenset(optional), remedies=remedies or {}), {})
    check_numbers(dataset.rows, survey, what)
    found: list[tuple[Key, tuple[Label, ...]]] = [*dataset.schema.levels.items(), *dataset.levels.items()]
    for key, levels in found:
        if key not in declared:
            _check_labels(key, levels, source.example[key].dtype, what[key], dataset.n)
        label.warn_of_spellings(what[key], levels)
    if X is None and names:
        message = f"X was not given, so every other column is a covariate: {listing(names, 12)}."
        dataset = replace(
            dataset, notes=(*dataset.notes, note("Note", "all_columns", message, columns=names))
        )
    return dataset


def _check_labels(key: Key, levels: Sequence[Label], dtype: DTypeLike, what: str, n_rows: int) -> None:
    if not isinstance(dtype, pd.CategoricalDtype):
        label.refuse_numbers_with_gaps(what, levels)
        if isinstance(key, str):
            label.check_text(what, levels, n_rows)
    elif isinstance(key, str):
        label.warn_of_numbers_as_categories(what, key, levels)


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
    rule = "impute" if reader.missing == "impute" else "drop"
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
