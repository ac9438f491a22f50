"""Out-of-fold predictions on their own."""

from numpy.typing import ArrayLike

from gkrls_causal.annotations import Column, Columns, Estimator, Missing, Positions
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.options import Options
from gkrls_causal.crossfit.study import plan_study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import is_dask
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import MOST_ARMS
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.learners.choice import as_learner

_FITTED, _GIVEN = Role("fitted"), Role("folds")


@documented
def cross_fit(
    learner: Estimator | None,
    X: Columns,
    y: ArrayLike,
    folds: ArrayLike,
    *,
    sample_weight: Column | None = None,
    missing: Missing = "raise",
    as_is: Positions | None = None,
    share_tuning: bool | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Vector:
    """Predict each row from a model fitted on the other folds.

    Parameters
    ----------
    learner : estimator or None
        Any scikit-learn estimator; None is ``gkrls(adaptive=True)``. It is cloned, and never fitted itself.
    X : table
        The covariates.
    y : array-like
        The target. For a classifier it holds class labels.
    folds : array-like of int
        One label per row, as from `make_folds`.
    sample_weight : array-like, optional
        Weights for the learner, of any scale. A row of zero weight is left out.
    $missing $as_is $share_tuning $random_state $n_jobs

    Returns
    -------
    ndarray
        One prediction per row, NaN for rows that were left out. A classifier gives the probability of the
        second of two classes; with more classes, a column for each. Classes are sorted, unless `y` is an
        ordered category.

    Examples
    --------
    $study
    >>> from gkrls_causal import cross_fit, gkrls, make_folds
    >>> chance = cross_fit(gkrls(family="binomial"), X, d, make_folds(400, strata=d))
    >>> print(chance.shape, f"{chance.mean():.1f}")
    (400,) 0.5
    """
    chosen = as_learner(learner)
    if is_dask(X):
        raise InputError(
            "X is a Dask frame, and cross_fit returns an array in memory. Call .compute() on it."
        )
    if y is None or folds is None:
        raise InputError(f"{'y' if y is None else 'folds'} is None; it needs one value for each row.")
    data = read(
        X,
        numbers={} if chosen.classifies else {Y: y},
        labels={_GIVEN: folds} | ({Y: y} if chosen.classifies else {}),
        sample_weight=sample_weight,
        missing=missing,
        factors=chosen.factors,
        as_is=as_is,
    )
    n_classes = len(data.levels.get(Y, ()))
    if n_classes > MOST_ARMS:
        raise InputError(f"learner is a classifier, but y has {n_classes:,} values. Pass a regressor.")
    warn_of_wild_values(data, [Y])
    options = Options(share_tuning=share_tuning, random_state=random_state, n_jobs=n_jobs)
    study = plan_study(data, Y, [], None, [], [_GIVEN], options)
    if n_classes <= 2:
        chosen = chosen.for_target(chosen.classifies or study.outcome.is_binary)
    fitter, width = CrossFitter(chosen, study.share_tuning), n_classes if n_classes > 2 else 1
    with threads(study.n_jobs):
        split = study.split(0)
        values = fitter.predict(split, fitter.by_fold(split, [Y]), _FITTED, width).data.rows.collect()[
            _FITTED
        ]
    return data.expand(values[:, 0] if width == 1 else values)
