"""Fitting any scikit-learn estimator on blocks of rows."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.causal.learners import classifies
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.schema import Schema

_ENCODERS = (ColumnTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder)
# LightGBM and XGBoost refuse these in the name of a feature.
_AWKWARD = re.compile(r'[\[\]{}<>":,]')


@dataclass(frozen=True)
class Presentation:
    """The covariates in the form that a learner can use.

    A learner that encodes factors itself gets them as they came, and any other gets one indicator for each
    level. Named covariates come as a frame, so that pipelines can select them.
    """

    schema: Schema
    imputer: Imputer | None
    dtypes: Mapping[str, Any] | None
    names: Sequence[str] | None

    @classmethod
    def choose(cls, learner: Any, training: Dataset, dtypes: Mapping[str, Any]) -> "Presentation":
        imputer = Imputer.learn(training) if training.incomplete else None
        schema = training.schema if imputer is None else imputer.schema
        parts = [learner, *learner.get_params().values()]
        if any(map(_encodes, parts)):
            return cls(schema, imputer, dtypes, None)
        names = [
            label
            for name in schema.names
            for label in ([f"{name}_{x}" for x in schema.levels[name]] if name in schema.levels else [name])
        ]
        selects = any(isinstance(part, Pipeline) for part in parts)
        usable = len(set(names)) == len(names) and (selects or not any(map(_AWKWARD.search, names)))
        return cls(schema, imputer, None, names if schema.named and usable else None)

    def __call__(self, block: Block) -> Any:
        block = block if self.imputer is None else self.imputer.fill(block)
        if self.dtypes is not None:
            frame = self.schema.frame(block)
            known = {name: dtype for name, dtype in self.dtypes.items() if name in frame}
            return frame.astype(known)
        matrix = self.schema.matrix(block)
        return matrix if self.names is None else pd.DataFrame(matrix, columns=self.names)


def _encodes(part: Any) -> bool:
    by_name = isinstance(getattr(part, "categorical_features", None), list | tuple)
    return isinstance(part, _ENCODERS) or by_name or isinstance(getattr(part, "formula", None), str)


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


def fit_foreign(
    learner: Any, training: Dataset, targets: Sequence[Role], seed: int, dtypes: Mapping[str, Any]
) -> ForeignPredictor:
    block = training.rows.collect()
    present = Presentation.choose(learner, training, dtypes)
    weight = block[WEIGHT]
    options = {weight_keyword(learner): weight / weight.mean()} if np.ptp(weight) > 0 else {}

    def fit(target: Vector) -> Any:
        if classifies(learner) and np.ptp(target) == 0:
            return int(target[0])
        model = clone(learner)
        unseeded = [key for key, value in model.get_params().items() if value is None]
        model.set_params(**{key: seed for key in unseeded if key.split("__")[-1] == "random_state"})
        model.fit(present(block), target.astype(int if classifies(learner) else float), **options)
        return model

    n_classes = max(2, len(training.levels.get(targets[0], ())))
    return ForeignPredictor(present, [fit(block[target]) for target in targets], n_classes)


def weight_keyword(learner: Any) -> str:
    """The keyword under which `learner.fit` takes weights, through pipelines and searches."""
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters or get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        return f"{name}__{weight_keyword(last)}"
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for inner in (getattr(learner, name, None) for name in ("estimator", "regressor")):
            if inner is not None:
                return weight_keyword(inner)
        if hasattr(learner, "estimators"):
            return "sample_weight"
    raise InputError(
        f"{type(learner).__name__}.fit takes no sample_weight, and this fit is weighted (by sampling "
        "weights, or as the R-learner's last stage). Use a learner that takes weights."
    )
