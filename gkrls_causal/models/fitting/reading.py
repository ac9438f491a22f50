"""Reading the arguments of `fit`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from gkrls_causal.annotations import PerRow
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.frames import as_frame, as_series, check_indexes, first_index, has_names, is_dask
from gkrls_causal.inputs.labels import warn_of_alphabetical_order
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.sources import column_names
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.models.formula.expressions import evaluate_outcome
from gkrls_causal.models.formula.layout import has_outcome, lay_out, outcome_of
from gkrls_causal.models.formula.specs import Code


def read_training(
    X: object, y: object, sample_weight: object, estimator: BaseEstimator, classes: bool
) -> Training:
    formula, terms = estimator.formula, getattr(estimator, "terms", None)
    table, indexed = _snapshot(X), isinstance(X, pd.DataFrame | pd.Series)
    names = column_names(table)
    taken = {value for value in (y, sample_weight) if isinstance(value, str)}
    title = None
    if has_outcome(formula, names) and (y is None or _mentions_outcome(formula, names)):
        left = outcome_of(formula, names)
        taken |= set(left.columns.values()) if isinstance(left, Code) else {left}
        if y is None and isinstance(left, Code):
            if is_dask(table):
                raise InputError(f"With a Dask frame, compute {left.shown} as a column first.")
            y, title = evaluate_outcome(left, table), left.shown
        y = left if y is None else y
    if y is None:
        raise InputError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. Pass it, or give "
            "the formula a left side."
        )
    order = [name for name in names if name not in taken]
    layout = lay_out(formula, terms, order)
    check_indexes({"y": y, "sample_weight": sample_weight})
    y, sample_weight = _own(y, "y", indexed), _own(sample_weight, "sample_weight", indexed)
    data = read(
        table,
        numbers={} if classes else {Y: y},
        labels={Y: y} if classes else {},
        sample_weight=sample_weight,
        missing=estimator.missing,
        columns=(lambda _: layout.columns) if order else None,
        factors=lambda _: layout.factors,
    )
    if classes and any(isinstance(label, float) and not label.is_integer() for label in data.levels[Y]):
        raise InputError(f"Unknown label type: y is continuous ({listing(data.levels[Y], 3)}), not classes.")
    if getattr(estimator, "family", None) == "ordered" and classes and Y not in data.ordered:
        warn_of_alphabetical_order("y", data.levels[Y])
    data = replace(data, titles={**data.titles, Y: title}) if title else data
    return Training(data, Y, data.schema, order, missing=estimator.missing, table=table, index=first_index(X))


def _mentions_outcome(formula: str, names: list[str]) -> bool:
    """Given y, the left side need not be in X. If it is, it must not become a covariate."""
    try:
        outcome_of(formula, names)
    except InputError:
        return False
    return True


def _snapshot(X: object) -> PerRow:
    """A private copy, since effects and robust covariances go back to the training rows later."""
    if is_dask(X):
        return X
    frame = as_frame(X, "X").copy()
    if not (has_names(X) or isinstance(getattr(X, "name", None), str)):
        frame.columns = range(frame.shape[1])
    return frame


def _own(column: object, argument: str, indexed: bool) -> object:
    """A private copy of a per-row argument. Its index is kept only if X had one to compare it with."""
    if column is None or isinstance(column, str) or is_dask(column):
        return column
    series = as_series(column, argument).copy()
    if not isinstance(column, pd.Series | pd.DataFrame):
        return series.array
    return series if indexed else series.reset_index(drop=True)


def record_features(estimator: BaseEstimator, X: object, training: Training) -> None:
    """The attributes by which scikit-learn knows a fit's columns."""
    estimator.n_features_in_ = len(training.order)
    if has_names(X):
        estimator.feature_names_in_ = np.array(training.order, dtype=object)
    else:
        vars(estimator).pop("feature_names_in_", None)
