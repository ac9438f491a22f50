"""Conditional effects for new rows: finding their modifiers, and pooling the repeats' predictions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Columns, PerRow
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.solution import imputation_df
from gkrls_causal.inputs.frames import as_frame, dask_meta, has_names, is_dask, require_columns
from gkrls_causal.inputs.options import counted
from gkrls_causal.results.estimates import interval_columns
from gkrls_causal.results.table import Table


def modifier_columns(X: Columns, names: Sequence[str], named: bool, modifiers: Sequence[str]) -> PerRow:
    """The modifiers among new rows of the covariates `names`. Unnamed columns are taken by position."""
    if is_dask(X):
        return X
    wanted = list(modifiers)
    frame = as_frame(X, "X")
    labelled_alike = isinstance(X, pd.DataFrame) and set(names) <= set(frame.columns)
    if not (labelled_alike or (named and (has_names(X) or list(frame.columns) == wanted))):
        if frame.shape[1] not in (len(names), len(wanted)):
            raise InputError(
                f"X has {counted(frame.shape[1], 'column')}, but the fit had "
                f"{counted(len(names), 'covariate')}, "
                f"{len(wanted)} of them effect modifiers. Pass one row per unit, with either set."
            )
        frame.columns = names if frame.shape[1] == len(names) else wanted
    require_columns(wanted, frame.columns, "X")
    return frame[wanted]


def pooled_effects(effects: list[Any], largest: float, imputed: bool) -> Any:
    """The median over repeats, or the mean over imputations."""
    average = np.mean if imputed else np.median
    pooled = _across(partial(_average, average), effects) if is_dask(effects[0]) else average(effects, axis=0)
    return pooled.clip(-largest, largest)


def pooled_intervals(tables: list[PerRow], level: float, df: float, largest: float, imputed: bool) -> PerRow:
    pooled = partial(_pooled_intervals, level, df, largest, imputed)
    return _across(pooled, tables) if is_dask(tables[0]) else Table(pooled(*tables))


def side_by_side(effects: list[Any], terms: Sequence[str]) -> Any:
    """A column for each contrast."""
    if not is_dask(effects[0]):
        return np.column_stack(effects)
    return _across(lambda *columns: pd.concat(columns, axis=1, keys=terms), effects)


def _average(average: Any, *columns: pd.Series) -> pd.Series:
    return pd.Series(average(columns, axis=0), index=columns[0].index, name="cate")


def _pooled_intervals(
    level: float, df: Any, largest: float, imputed: bool, *tables: pd.DataFrame
) -> pd.DataFrame:
    """Rubin's rules or the median rule, row by row."""
    estimates, errors = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error"))
    if imputed:
        estimate, between = estimates.mean(axis=0), (1 + 1 / len(tables)) * estimates.var(axis=0, ddof=1)
        error = np.sqrt((errors**2).mean(axis=0) + between)
        df = np.fmin(df, imputation_df(between / error**2, len(tables), np.inf))
    else:
        estimate = np.median(estimates, axis=0)
        error = np.sqrt(np.median(errors**2 + (estimates - estimate) ** 2, axis=0))
    columns = interval_columns(estimate, error, level, df)
    columns |= {name: columns[name].clip(-largest, largest) for name in ("estimate", "conf_low", "conf_high")}
    return pd.DataFrame(columns, index=tables[0].index)


def _across(combine: Any, tables: list[Any]) -> Any:
    """`combine` on the matching partitions of lazy tables, so that the result lines up with them."""
    from dask.dataframe import map_partitions

    return map_partitions(combine, *tables, meta=combine(*map(dask_meta, tables)), enforce_metadata=False)
