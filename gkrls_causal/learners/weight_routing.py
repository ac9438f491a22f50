"""Getting sampling weights to the models inside a pipeline, a search or a stack."""

import inspect
from typing import Any

from sklearn import get_config
from sklearn.calibration import CalibratedClassifierCV
from sklearn.pipeline import Pipeline

from gkrls_causal.exceptions import InputError

_PLAIN = "sample_weight"


class WeightedPipeline(Pipeline):  # type: ignore[misc]
    """A pipeline that takes `sample_weight`, which is the only keyword that a stack passes on."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            name, last = self.steps[-1]
            params[f"{name}__{route_weights(last)}"] = sample_weight
        return super().fit(X, y, **params)


def route_weights(model: Any) -> str:
    """The keyword under which `model.fit` takes weights. It may replace pipelines inside `model`."""
    parameters = inspect.signature(model.fit).parameters
    passes_on = _takes_any_keyword(model)
    if get_config()["enable_metadata_routing"]:
        if passes_on or _PLAIN in parameters:
            return _PLAIN
    elif isinstance(model, Pipeline) and _PLAIN not in parameters:
        name, last = model.steps[-1]
        return f"{name}__{route_weights(last)}"
    elif _PLAIN in parameters or (passes_on and _members(model)):
        for name, member in _members(model).items():
            model.set_params(**{name: _taking_plain_weights(member)})
        return _PLAIN
    elif passes_on and (wrapped := _wrapped(model)):
        return route_weights(getattr(model, wrapped))
    raise InputError(
        f"{type(model).__name__}.fit takes no sample_weight, and this fit is weighted (by sampling "
        "weights, or as the R-learner's last stage). Use a learner that takes weights."
    )


def _takes_any_keyword(model: Any) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(model.fit).parameters.values())


def _wrapped(model: Any) -> str | None:
    """The parameter that holds the model which a search or a transformed target passes its keywords to."""
    return next((name for name in ("estimator", "regressor") if getattr(model, name, None) is not None), None)


def _members(model: Any) -> dict[str, Any]:
    """The models that an ensemble fits with `sample_weight`, by parameter name."""
    if isinstance(model, CalibratedClassifierCV):
        # Any other model without weights is left to scikit-learn, which warns and fits it unweighted.
        return {"estimator": model.estimator} if isinstance(model.estimator, Pipeline) else {}
    listed = getattr(model, "estimators", None)
    members = [*listed] if isinstance(listed, list | tuple) else []
    members.append(("final_estimator", getattr(model, "final_estimator", None)))
    return {
        each[0]: each[1] for each in members if isinstance(each, tuple | list) and hasattr(each[1], "fit")
    }


def _taking_plain_weights(model: Any) -> Any:
    is_opaque = _takes_any_keyword(model) and not (
        isinstance(model, Pipeline) or _wrapped(model) or _members(model)
    )
    if is_opaque or route_weights(model) == _PLAIN:
        return model
    if type(model) is Pipeline:
        return WeightedPipeline(**model.get_params(deep=False))
    if wrapped := _wrapped(model):
        return model.set_params(**{wrapped: _taking_plain_weights(getattr(model, wrapped))})
    raise InputError(
        f"Sampling weights cannot reach the {type(model).__name__} inside this ensemble. Use scikit-learn's "
        "own Pipeline there, or enable its metadata routing."
    )
