"""Out-of-fold predictions: each row's comes from a model that never saw its fold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.backends import distribute
from gkrls_causal.compute.rows import Block, MemoryRows, Role, length, subset
from gkrls_causal.compute.threads import threads
from gkrls_causal.dml.folds import FOLD, Split
from gkrls_causal.dml.study import plan_study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.frames import is_dask
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.inputs.treatment import MOST_ARMS
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.learners.choice import check_learner, classifies, declared_factors, outcome_learner
from gkrls_causal.learners.foreign import fit_foreign
from gkrls_causal.learners.splits import fit_splits
from gkrls_causal.models.estimators import GKRLS

Predictor: TypeAlias = Callable[[Block], Matrix]

_FITTED = Role("fitted")


@dataclass(frozen=True)
class _Constant:
    """The model of an outcome that was always 0 or always 1 in training, as in an arm with no events."""

    value: float

    def __call__(self, block: Block) -> Matrix:
        return np.full((length(block), 1), self.value)

    def features(self, block: Block) -> Matrix:
        return np.ones((length(block), 1))


def _constant_models(data: Dataset, cell: Role, training: Sequence[Sequence[int]]) -> dict[int, Predictor]:
    """Constant models for the training sets in which `Y` is all zeros or all ones, by position."""
    size = max(map(max, training)) + 1

    def tally(block: Block) -> Matrix:
        return np.array([np.bincount(block[cell], block[Y] != value, size)[:size] for value in (0, 1)])

    n_other = data.rows.sum(tally)
    return {
        position: _Constant(float(value))
        for position, cells in enumerate(training)
        for value in (0, 1)
        if not n_other[value, cells].any()
    }


@dataclass(frozen=True)
class CrossFitter:
    """Fits one learner on several sets of training rows."""

    learner: Any
    share_tuning: bool = False

    def fit(
        self, data: Dataset, targets: Sequence[Role], cell: Role, training: Sequence[Sequence[int]], seed: int
    ) -> Sequence[Predictor]:
        """One predictor of `targets` for each list of cells."""
        if not training:
            return []
        if isinstance(self.learner, GKRLS):
            seeded = clone(self.learner).set_params(random_state=seed)
            one_mean = list(targets) == [Y] and len(data.levels.get(Y, ())) <= 2
            constants = _constant_models(data, cell, training) if one_mean else {}
            mixed = [cells for position, cells in enumerate(training) if position not in constants]
            fit = partial(fit_splits, seeded, data, targets, cell, share_tuning=self.share_tuning)
            fitted = iter(fit(mixed) if mixed else [])
            return [constants.get(position) or next(fitted) for position in range(len(training))]
        if not data.in_memory:
            raise InputError(
                f"{type(self.learner).__name__} needs its rows in memory, and these are in a Dask frame. Use "
                "gkrls learners, or call .compute() on the frame."
            )
        return distribute(partial(self._fit_foreign, data, targets, cell, seed), training, "folds")

    def _fit_foreign(
        self, data: Dataset, targets: Sequence[Role], cell: Role, seed: int, cells: Sequence[int]
    ) -> Predictor:
        training = data.where(lambda block: np.isin(block[cell], cells))
        return fit_foreign(self.learner, training, targets, seed)

    def by_fold(self, split: Split, targets: Sequence[Role]) -> dict[int, list[Predictor]]:
        training = [split.training(fold) for fold in split.held_out]
        predictors = self.fit(split.data, targets, FOLD, training, split.seed)
        return {fold: [predictor] for fold, predictor in zip(split.held_out, predictors, strict=True)}

    def predict(
        self, split: Split, models: Mapping[int, Sequence[Predictor]], into: Role, width: int
    ) -> Split:
        """Add the column `into`: the predictions of each row's own fold's models, side by side.

        Folds that have no models get zeros.
        """
        name = type(self.learner).__name__

        def predictions(block: Block) -> Block:
            values = np.zeros((length(block), width))
            for fold, predictors in models.items():
                if len(rows := np.flatnonzero(block[FOLD] == fold)):
                    part = subset(block, rows)
                    values[rows] = np.hstack([predictor(part) for predictor in predictors])
            if not np.isfinite(values).all():
                raise InputError(f"{name} predicted NaN or infinity for held-out rows. Use another learner.")
            return {into: values}

        if isinstance(self.learner, GKRLS):
            return replace(split, data=split.data.assign(predictions))
        # Other learners pay a fixed cost for each call, so they are not called chunk by chunk.
        block = split.data.rows.collect()
        return replace(split, data=replace(split.data, rows=MemoryRows(block | predictions(block))))

    def out_of_fold(self, split: Split, targets: Sequence[Role], into: Role) -> Split:
        return self.predict(split, self.by_fold(split, targets), into, len(targets))


def unused_names(schema: Schema, wanted: Sequence[str]) -> list[str]:
    """Names for further covariates: those wanted, lengthened until none is taken."""
    names: list[str] = []
    for name in wanted:
        while name in (*schema.names, *names):
            name += "_"
        names.append(name)
    return names


def with_covariates(data: Dataset, roles: Sequence[Role]) -> tuple[Dataset, list[str]]:
    """The rows with these roles as their last covariates, and the names that they have there."""
    names = unused_names(data.schema, [data.titles[role] for role in roles])
    wider = data.assign(lambda block: {name: block[x] * 1.0 for name, x in zip(names, roles, strict=True)})
    return replace(wider, schema=replace(data.schema, names=(*data.schema.names, *names))), names


def cross_fit(
    learner: Any,
    X: Any,
    y: Any,
    folds: Any,
    *,
    sample_weight: Any = None,
    missing: str = "raise",
    share_tuning: bool = False,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Vector:
    """Predict each row from a model fitted on the other folds.

    Parameters
    ----------
    learner : estimator or None
        Any scikit-learn estimator; None is `gkrls()`. It is cloned, and never fitted itself.
    X : table
        The covariates.
    y : array-like
        The target. For a classifier it holds class labels.
    folds : array-like of int
        One label per row, as from `make_folds`.
    sample_weight, missing, share_tuning, random_state, n_jobs
        As in `dml_plr`.

    Returns
    -------
    ndarray
        One prediction per row, NaN for rows that were left out. A classifier gives the probability of the
        second of two classes; with more classes, a column for each. Classes are sorted, unless `y` is an
        ordered category.
    """
    from_labels = check_learner(learner, "learner") is not None and classifies(learner)
    if is_dask(X):
        raise InputError(
            "X is a Dask frame, and cross_fit returns an array in memory. Call .compute() on it."
        )
    if y is None or folds is None:
        raise InputError(f"{'y' if y is None else 'folds'} is None; it needs one value for each row.")
    given = Role("folds")
    data = read(
        X,
        numbers={} if from_labels else {Y: y},
        labels={given: folds} | ({Y: y} if from_labels else {}),
        sample_weight=sample_weight,
        missing=missing,
        factors=lambda offered: declared_factors([learner], offered),
    )
    n_classes = len(data.levels.get(Y, ()))
    if n_classes > MOST_ARMS:
        raise InputError(f"learner is a classifier, but y has {n_classes:,} values. Pass a regressor.")
    warn_of_wild_values(data, [Y])
    study = plan_study(
        data,
        None,
        supplied=[given],
        treatments=(),
        share_tuning=share_tuning,
        random_state=random_state,
        n_jobs=n_jobs,
    )
    learner, width = (
        (learner, n_classes)
        if n_classes > 2
        else (outcome_learner(learner, from_labels or study.outcome.is_binary), 1)
    )
    fitter = CrossFitter(learner, share_tuning)
    with threads(study.n_jobs):
        split = study.split(0)
        values = fitter.predict(split, fitter.by_fold(split, [Y]), _FITTED, width).data.rows.collect()[
            _FITTED
        ]
    return data.expand(values[:, 0] if width == 1 else values)
