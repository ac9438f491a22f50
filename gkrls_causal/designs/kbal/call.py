"""Kernel balancing weights for a binary treatment."""

from dataclasses import replace
from typing import Literal

import numpy as np

from gkrls_causal.annotations import Column, Columns, Label, Missing, Objective, Positions, TableLike
from gkrls_causal.compute.rows import MemoryRows, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks import counts as checks
from gkrls_causal.crossfit.checks import leaks
from gkrls_causal.designs.kbal.effect import TARGET_ARMS, KernelWeights
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import by_column
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import collected
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import check_choice, check_jobs, counted
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import D, code_arms, treatment_inputs
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.kbal.problem import (
    BASE_WEIGHT,
    CONSTRAINTS,
    BalancingProblem,
    check_recipe,
    picked,
    refuse_dask,
)
from gkrls_causal.kernels.gaussian import SKETCH_SIZE
from gkrls_causal.results.warned import keeps_warnings

_TREAT = Role("treat")


@documented
@keeps_warnings
def kbal_weights(
    X: Columns | None,
    treat: Column,
    *,
    estimand: Literal["att", "atc", "ate"] = "att",
    bandwidth: float | Literal["maxvar", "paper"] = "maxvar",
    dims: int | None = None,
    max_dims: int | None = None,
    objective: Objective = "entropy",
    penalty: float | None = None,
    kernel: Literal["gaussian", "linear"] = "gaussian",
    exact: Positions | bool | None = None,
    mean_first: Positions | bool | None = None,
    constraints: Columns | None = None,
    categorical: Positions | bool | None = None,
    sketch_size: int = SKETCH_SIZE,
    base_weight: Column | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: TableLike | None = None,
    missing: Missing = "raise",
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> KernelWeights:
    """Weights under which the arms have nearly equal means on every smooth function of the covariates.

    They give exact balance on the leading eigenvectors of a Gaussian kernel, as many as minimise a bound on
    the bias (Hazlett's kernel balancing). No outcome is used; pass one to `effect` afterwards.

    Parameters
    ----------
    X : array-like or DataFrame
        The covariates. Numbers are scaled to SD 1, and text and categories become one indicator per level.
    treat : array-like or str
        The treatment, with two values.
    estimand : {"att", "atc", "ate"}
        Weight the controls to the treated, the treated to the controls, or both to the whole sample.
    $balancing_recipe
    constraints : array-like, table, str or list of str, optional
        Further numeric columns whose means are balanced exactly. They do not enter the kernel. A column that
        is named here is no covariate unless `X` names it too, so for a covariate's mean use `exact`.
    categorical : list of str or int, or True, optional
        Numeric covariates to treat as categories.
    sketch_size : int
        The largest rank of the basis that stands in for the n x n kernel.
    base_weight : array-like or str, optional
        Weights for the reweighted rows to stay close to. They do not change the target population.
    sample_weight : array-like or str, optional
        Sampling weights. They define the target population, and multiply the base weights.
    treated : optional
        The value of `treat` that marks the treated, unless it is coded 0 and 1.
    data : DataFrame, optional
        With it, the other arguments may be column names, and `X=None` is every other column.
    missing : {"raise", "drop", "impute"}
        What to do with missing values. "impute" fills in covariates, and balances where they were missing.
    random_state : int or None
        The seed of the sketch, and of the folds and bootstrap draws in `effect`.
    n_jobs : int, optional
        The number of threads. It changes the speed, never the result.

    Returns
    -------
    KernelWeights

    Warns
    -----
    ConvergenceWarning
        If the balance asked for is out of reach. `converged` is then False.
    OverlapWarning
        If part of the target has no counterparts, or a few rows carry the weight.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> weights = kbal_weights(X, d)
    >>> print(f"{weights.effect(y).estimate:.1f}")
    2.1
    """
    target_arm = TARGET_ARMS[check_choice("estimand", estimand, TARGET_ARMS)]
    recipe = check_recipe(
        kernel=kernel, bandwidth=bandwidth, objective=objective, dims=dims, max_dims=max_dims,
        penalty=penalty, sketch_size=sketch_size, random_state=random_state,
    )  # fmt: skip
    if X is None and data is None:
        raise InputError("X is None. Pass the covariates, or data= to use all its other columns.")
    X, data = collected(X), collected(data)
    table = X if data is None else data
    refuse_dask(table)
    further = by_column(CONSTRAINTS, collected(constraints), table)
    numbers, labels = treatment_inputs({_TREAT: treat, **further}, table)
    with threads(check_jobs(n_jobs)):
        dataset = read(
            X,
            numbers={**numbers, BASE_WEIGHT: base_weight},
            labels=labels,
            sample_weight=sample_weight,
            data=data,
            missing=missing,
            columns=lambda offered: checks.some_covariates(list(offered)),
            factors=lambda offered: picked(offered, categorical, "categorical"),
        )
        leaks.refuse_leaks(dataset, [_TREAT])
        dataset, arms = code_arms(dataset, treated=treated, role=_TREAT)
        warn_of_wild_values(dataset)
        # Effects are worked out later, by which time the user may have changed the arrays.
        block = {D if key == _TREAT else key: column.copy() for key, column in dataset.rows.collect().items()}
        if n_negative := np.count_nonzero(block.get(BASE_WEIGHT, np.zeros(0)) < 0):
            raise InputError(f"base_weight has {counted(n_negative, 'negative value')}; weights cannot be.")
        dataset = replace(dataset, rows=MemoryRows(block), titles={**dataset.titles, D: arms.title})
        problem = BalancingProblem(
            data=dataset,
            arms=replace(arms, role=D),
            names=("the control arm", "the treated arm"),
            target_arm=target_arm,
            recipe=recipe,
            source=LaterColumns.of(table, "X" if data is None else "data", X, treat),
            missing=missing,
            n_jobs=n_jobs,
        )
        return KernelWeights._solve(problem.posed(exact, mean_first, list(further)))
