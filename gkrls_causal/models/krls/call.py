"""The function that makes and fits a `KRLS` in one call."""

from typing import Any

import pandas as pd

from gkrls_causal.annotations import Column, Columns, TableLike
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import one_or_several
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import as_frame, require_columns
from gkrls_causal.inputs.options import check_options
from gkrls_causal.inputs.sources import column_names
from gkrls_causal.models.krls.model import KRLS


@documented
def krls(
    X: Columns | None,
    y: Column | None = None,
    *,
    data: TableLike | None = None,
    sample_weight: Column | None = None,
    cluster: Columns | None = None,
    **options: Any,
) -> KRLS:
    """Fit classic KRLS.

    Parameters
    ----------
    X : frame, array, column names or formula
        The covariates, or with `data` their names, None for all the other columns, or a formula such as
        "y ~ age + I(age**2) + region".
    y : array-like or str, optional
        The outcome, unless the formula names it.
    data : table, optional
        The table in which to find arguments that are given by name.
    sample_weight : array-like or str, optional
        Sampling weights, of any scale.
    cluster : array-like, str, or two of either, optional
        Labels of rows that are not independent. Tuning allows for them, and so does every later table.
    **options
        Those of `KRLS`: `bandwidth="geomean"`, `penalty=None`, `method="loo"`, `eigtrunc=None` and more.

    Returns
    -------
    KRLS
        Fitted.

    Examples
    --------
    $study
    >>> from gkrls_causal import krls
    >>> model = krls(np.column_stack([d, X]), y)
    >>> print(f"{model.marginal_effects().values[0]:.1f}")
    2.0
    """
    check_options("krls", options, KRLS().get_params(deep=False))
    if isinstance(X, str) and "~" in X and (data is None or X not in column_names(data)):
        if data is None:
            raise InputError("X is a formula, so pass the frame that it refers to as data=.")
        return KRLS(X, **options).fit(data, y, sample_weight, cluster=cluster)
    if data is not None:
        ways = cluster if isinstance(cluster, list | tuple) and len(cluster) <= 2 else [cluster]
        X = data if X is None else _named_columns(as_frame(data, "data"), X, y, sample_weight, *ways)
    return KRLS(**options).fit(X, y, sample_weight, cluster=cluster)


def _named_columns(frame: pd.DataFrame, X: Columns, *others: object) -> pd.DataFrame:
    names = one_or_several(X)
    if not all(isinstance(name, str) for name in names):
        raise InputError("With data=, X must be a formula, column names, or None for all the other columns.")
    names = [*names, *(each for each in others if isinstance(each, str))]
    require_columns(names, frame.columns, "data")
    return frame[names]
