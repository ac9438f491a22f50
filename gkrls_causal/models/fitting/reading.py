"""Reading the arguments of `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype
from sklearn.base import BaseEstimator

from gkrls_causal.annotations import Label, PerRow
from gkrls_causal.compute.rows import MemoryRows, Role
from gkrls_causal.engine.families.probabilities import TRIALS
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import by_column, cluster_columns
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.frames import (
    as_frame,
    as_series,
    check_indexes,
    collected,
    first_index,
    has_names,
    is_dask,
)
from gkrls_causal.inputs.later import SessionTable
from gkrls_causal.inputs.misread import sorts_in_order
from gkrls_causal.inputs.options import check_number, listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.sources import column_names
from gkrls_causal.models.fitting.outcomes import NEEDS_TRIALS, WITH_TRIALS
from gkrls_causal.models.fitting.training import (
    FAILURES,
    SUCCESSES,
    Training,
    Trials,
    cbind_arguments,
)
from gkrls_causal.models.formula.aliases import tokens
from gkrls_causal.models.formula.expressions import evaluate_outcome
from gkrls_causal.models.formula.layout import has_outcome, lay_out, on_the_right, outcome_of
from gkrls_causal.models.formula.specs import Code, TermSpec

_PAIR = (SUCCESSES, FAILURES)


def read_training(
    X: object, y: object, sample_weight: object, cluster: object, estimator: BaseEstimator, classes: bool
) -> Training:
    formula, terms = estimator.formula, getattr(estimator, "terms", None)
    family = getattr(estimator, "family", None)
    X = collected(X)
    table, indexed = _as_table(X), isinstance(X, pd.DataFrame | pd.Series)
    names = column_names(table)
    outcome, taken, titles = _outcome(table, y, formula, takes_pair=family in WITH_TRIALS)
    if outcome.get(Y, ()) is None:
        raise InputError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. Pass it, or give "
            "the formula a left side."
        )
    if (trials := getattr(estimator, "trials", None)) is not None:
        outcome[TRIALS] = _trials(trials, table, SUCCESSES in outcome)
        is_covariate = any(token.value == str(trials) for token in tokens(formula or "", names))
        taken |= {trials} if isinstance(trials, str) and not is_covariate else set()
    _check_trials(outcome, family, classes)
    taken |= {sample_weight} if isinstance(sample_weight, str) else set()
    ways = {} if cluster is None else cluster_columns(cluster, dict.fromkeys(names, ()))
    # Under names of their own, so that a later table can be given other clusters.
    ways = {Role(f"the fit's {role.name}"): x for role, x in ways.items()}
    taken |= {x for x in ways.values() if isinstance(x, str) and not _is_named(x, formula, terms, names)}
    order = [name for name in names if name not in taken]
    layout = lay_out(formula, terms, order)
    for name in layout.also_absorbed:
        if is_numeric_dtype(table[name].dtype) and not is_bool_dtype(table[name].dtype):
            raise InputError(
                f"{name!r} is a fixed effect, which would make it a factor in the other terms too. To use it "
                f"there as a number, copy the column under another name. To use it as a factor, write "
                f"C({name})."
            )
    check_indexes({**{role.name: x for role, x in (outcome | ways).items()}, "sample_weight": sample_weight})
    outcome = {role: _own(x, role.name, indexed) for role, x in outcome.items()}
    data = read(
        table,
        numbers={} if classes else outcome,
        labels=(outcome if classes else {}) | {role: _own(x, role.name, indexed) for role, x in ways.items()},
        sample_weight=_own(sample_weight, "sample_weight", indexed),
        missing=estimator.missing,
        columns=(lambda _: layout.columns) if order else None,
        factors=lambda _: layout.factors,
        as_is=estimator.as_is,
    )
    if classes and any(isinstance(label, float) and not label.is_integer() for label in data.levels[Y]):
        hint = " For proportions pass trials=, or use family='quasibinomial'." if family == "binomial" else ""
        raise InputError(
            f"Unknown label type: y is continuous ({listing(data.levels[Y], 3)}), not classes.{hint}"
        )
    if family == "ordered" and classes and Y not in data.ordered and not sorts_in_order(data.levels[Y]):
        raise InputError(
            f"family='ordered' needs the order of {listing(data.levels[Y])}, and y is text with none. "
            "Declare it with pd.Categorical(y, [...], ordered=True), or pl.Enum."
        )
    for role in ways:
        check_clusters(data.levels[role])
    if data.in_memory:
        # Effects and robust covariances go back to these rows later, when the user may have changed theirs.
        data = replace(data, rows=MemoryRows({key: x.copy() for key, x in data.rows.collect().items()}))
    data, counts = replace(data, titles={**data.titles, **titles}, clusters=tuple(ways)), None
    if len(outcome) > 1:
        counts = Trials(data)
        counts.check(needs_whole=family == "binomial")
        data = counts.data()
    return Training(
        data,
        Y,
        data.schema,
        order,
        missing=estimator.missing,
        table=X if is_dask(X) else SessionTable(X, [x for x in names if x in {*data.schema.names, *taken}]),
        index=first_index(X),
        trials=counts,
    )


def _outcome(
    table: PerRow, y: object, formula: str | None, takes_pair: bool
) -> tuple[dict[Role, object], set[str], dict[Role, str]]:
    """The outcome's one or two columns, the names that they use up, and the titles of computed ones."""
    names = column_names(table)
    pair = cbind_arguments(formula, names)
    if pair and not takes_pair:
        raise InputError("cbind() on the formula's left needs family='binomial' or 'quasibinomial'.")
    sides = dict(zip(_PAIR, (f"{x} ~ 1" for x in pair), strict=True)) if pair else {Y: formula}
    outcome: dict[Role, object] = {Y: y}
    if takes_pair and getattr(y, "shape", ())[1:] == (2,):
        outcome = dict(zip(_PAIR, by_column(Y, y).values(), strict=True))
    elif pair and y is None:
        outcome = {}
    taken, titles = {y} if isinstance(y, str) else set(), {}
    for role, side in sides.items():
        if side is None or not has_outcome(side, names) or not (y is None or _mentions_outcome(side, names)):
            continue
        left = outcome_of(side, names)
        used = set(left.columns.values()) if isinstance(left, Code) else {left}
        # In cbind(s, n - s), the number of trials may be a covariate too.
        is_computed = role == FAILURES and isinstance(left, Code)
        taken |= used - on_the_right(formula or "", names) if is_computed else used
        if y is None and isinstance(left, Code):
            if is_dask(table):
                raise InputError(f"With a Dask frame, compute {left.shown} as a column first.")
            outcome[role], titles[role] = evaluate_outcome(left, table), left.shown
        elif y is None:
            outcome[role] = left
    return outcome, taken, titles


def _trials(trials: object, table: PerRow, has_pair: bool) -> object:
    if has_pair:
        raise InputError("Successes and failures already give the trials. Leave out trials=.")
    if not isinstance(trials, Real):
        return trials
    if is_dask(table):
        raise InputError("With a Dask frame, trials must be given by column name.")
    return np.full(len(table), check_number("trials", trials))


def _check_trials(outcome: Mapping[Role, object], family: str | None, classes: bool) -> None:
    if len(outcome) > 1 and classes:
        raise InputError(
            "Successes out of trials are numbers, not classes. Use GKRLSRegressor(family='binomial'), which "
            "gkrls() returns if it is given trials= or a formula with cbind()."
        )
    if len(outcome) == 1 and family == "binomial" and not classes:
        raise InputError(NEEDS_TRIALS)


def _is_named(column: str, formula: str | None, terms: object, names: list[str]) -> bool:
    """Whether a term asks for the column, which is otherwise no covariate."""
    if formula is not None:
        return column in on_the_right(formula, names)
    specs = terms if isinstance(terms, list | tuple) else ()
    return any(isinstance(x, TermSpec) and column in (*x.columns, x.by) for x in specs)


def check_clusters(labels: Sequence[Label]) -> None:
    if len(labels) < 2:
        raise InputError("cluster has only one cluster, and a clustered standard error needs several.")


def _mentions_outcome(formula: str, names: list[str]) -> bool:
    """Given y, the left side need not be in X. If it is, it must not become a covariate."""
    try:
        outcome_of(formula, names)
    except InputError:
        return False
    return True


def _as_table(X: object) -> PerRow:
    if is_dask(X):
        return X
    frame = as_frame(X, "X")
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
