"""Fitting any scikit-learn estimator on blocks of rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from gkrls_causal.annotations import Estimator
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, length
from gkrls_causal.compute.threads import distribute
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset, Schema
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.learners.base import AS_GIVEN, Learner, Predictor, refuse_classifier
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.learners.weight_routing import route_weights
from gkrls_causal.models.estimators import gkrls

# By name, to include those of other libraries, such as skrub and category_encoders.
_ENCODER = re.compile(r"(OneHot|Ordinal|Target|CatBoost|Count|String|MinHash|Gap)Encoder|TableVectorizer")
# LightGBM and XGBoost refuse these in the name of a feature.
_AWKWARD = re.compile(r'[\[\]{}<>":,]')


@dataclass(frozen=True)
class Presentation:
    """The covariates in the form that a learner can use.

    A learner that encodes factors itself gets them as they came, and any other gets one indicator for each
    level. Named covariates come as a frame, so that pipelines can select them, by name or by dtype.
    """

    schema: Schema
    imputer: Imputer | None
    dtypes: Mapping[str, Any]
    encodes: bool
    names: Sequence[str] | None

    @classmethod
    def choose(cls, learner: Estimator, training: Dataset) -> "Presentation":
        imputer = Imputer.learn(training) if training.incomplete else None
        schema = training.schema if imputer is None else imputer.schema
        parts = [learner, *learner.get_params().values()]
        fills = {} if imputer is None else imputer.fills
        own = {
            name: dtype
            for name, dtype in schema.dtypes.items()
            # A median may be no whole number.
            if name in schema.levels
            or name not in training.incomplete
            or _holds(dtype, np.array([fills[name]]))
        }
        if any(map(_encodes, parts)):
            return cls(schema, imputer, own, True, None)
        names = [
            label
            for name in schema.names
            for label in ([f"{name}_{x}" for x in schema.levels[name]] if name in schema.levels else [name])
        ]
        selects = any(isinstance(part, Pipeline) for part in parts)
        usable = len(set(names)) == len(names) and (selects or not any(map(_AWKWARD.search, names)))
        numbers = {name: dtype for name, dtype in own.items() if selects and name not in schema.levels}
        return cls(schema, imputer, numbers, False, names if schema.named and usable else None)

    def __call__(self, block: Block) -> Any:
        block = block if self.imputer is None else self.imputer.fill(block)
        if self.encodes:
            frame = self.schema.frame(block)
        elif self.names is None:
            return self.schema.matrix(block)
        else:
            frame = pd.DataFrame(self.schema.matrix(block), columns=self.names)
        for name in self.schema.names:
            if (dtype := self.dtypes.get(name)) is None:
                continue
            if name in self.schema.levels:
                # By way of objects, since pandas takes categories in another order for the same dtype.
                frame[name] = frame[name].astype(object).astype(dtype)
            elif dtype != np.float64 and _holds(dtype, block[name]):
                frame[name] = frame[name].astype(dtype)
        return frame


def _holds(dtype: Any, values: Vector) -> bool:
    """Whether numbers can go back to the `dtype` that they came in. Python's objects stay floats."""
    if dtype.kind == "b":
        return bool(np.isin(values, (0, 1)).all())
    return bool(dtype.kind == "f" or (dtype.kind in "iu" and (values % 1 == 0).all()))


def _encodes(part: Any) -> bool:
    by_name = isinstance(getattr(part, "categorical_features", None), list | tuple)
    is_encoder = isinstance(part, ColumnTransformer) or any(
        _ENCODER.fullmatch(kind.__name__) for kind in type(part).__mro__
    )
    return is_encoder or by_name or isinstance(getattr(part, "formula", None), str)


@dataclass(frozen=True)
class ForeignPredictor:
    """One fitted model for each target, or the one value that a classifier's target took."""

    present: Presentation
    models: Sequence[Any]
    n_classes: int

    def __call__(self, block: Block) -> Matrix:
        x = self.present(block)
        return np.hstack([self._mean(model, x, length(block)) for model in self.models])

    def _mean(self, model: Any, x: Any, n: int) -> Matrix:
        if not isinstance(model, int) and not classifies(model):
            return np.asarray(model.predict(x), dtype=float).reshape(n, 1)
        chances = np.zeros((n, self.n_classes))
        if isinstance(model, int):
            chances[:, model] = 1
        else:
            chances[:, np.asarray(getattr(model, "classes_", range(self.n_classes)), int)] = (
                model.predict_proba(x)
            )
        return chances[:, 1:] if self.n_classes == 2 else chances


def _fit(learner: Estimator, training: Dataset, targets: Sequence[Role], seed: int) -> ForeignPredictor:
    block = training.rows.collect()
    present = Presentation.choose(learner, training)
    weight = block[WEIGHT]

    def fit(target: Vector) -> Any:
        if classifies(learner) and np.ptp(target) == 0:
            return int(target[0])
        model = clone(learner)
        unseeded = [key for key, value in model.get_params().items() if value is None]
        model.set_params(**{key: seed for key in unseeded if key.split("__")[-1] == "random_state"})
        options = {route_weights(model): weight / weight.mean()} if np.ptp(weight) > 0 else {}
        model.fit(present(block), target.astype(int if classifies(learner) else float), **options)
        return model

    n_classes = max(2, len(training.levels.get(targets[0], ())))
    return ForeignPredictor(present, [fit(block[target]) for target in targets], n_classes)


def classifies(learner: Estimator) -> bool:
    return (
        is_classifier(learner) if hasattr(learner, "__sklearn_tags__") else hasattr(learner, "predict_proba")
    )


@dataclass(frozen=True)
class ForeignLearner:
    """Any scikit-learn estimator as a `Learner`."""

    estimator: Estimator
    argument: str
    target: str
    policy = AS_GIVEN
    kernel = None

    @property
    def classifies(self) -> bool:
        return classifies(self.estimator)

    @property
    def name(self) -> str:
        return type(self.estimator).__name__

    def factors(self, offered: Sequence[str]) -> set[str]:
        return set()

    def fit(
        self,
        data: Dataset,
        targets: Sequence[Role],
        cell: Role,
        training: Sequence[Sequence[int]],
        seed: int,
        share_tuning: bool | None,
    ) -> Sequence[Predictor]:
        if not data.in_memory:
            raise InputError(
                f"{self.name} needs its rows in memory, and these are in a Dask frame. Use gkrls learners, "
                "or call .compute() on the frame."
            )

        def fit(cells: Sequence[int]) -> Predictor:
            return _fit(self.estimator, data.where(lambda block: np.isin(block[cell], cells)), targets, seed)

        return distribute(fit, training, "folds")

    def assign(self, data: Dataset, predictions: Callable[[Block], Block]) -> Dataset:
        # Each call has a fixed cost, so there is one for all rows.
        block = data.rows.collect()
        return replace(data, rows=MemoryRows(block | predictions(block)))

    def for_target(self, is_binary: bool) -> Learner:
        if self.classifies and not is_binary:
            raise refuse_classifier(self.argument, self.target)
        return self

    def for_mean(self, is_binary: bool) -> Learner:
        return KernelLearner(gkrls()) if self.classifies and not is_binary else self

    def for_probability(self) -> Learner:
        """A regressor is not reused, since its predictions need not be probabilities."""
        return self if self.classifies else KernelLearner(gkrls(family="binomial"))
