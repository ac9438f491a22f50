"""Which learner fits which nuisance, and what a footer calls it."""

from collections.abc import Iterable, Sequence
from typing import Any

from sklearn.base import clone, is_classifier

from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.learners.splits import factor_columns, plain_columns, probability_twin, without_offsets
from gkrls_causal.models.estimators import GKRLS, GKRLSRegressor, gkrls


def check_learner(learner: Any, argument: str) -> Any:
    if learner is None:
        return None
    if isinstance(learner, type) or learner is gkrls:
        name = learner.__name__
        raise InputTypeError(f"{argument} is {name} itself, not an estimator. Pass {name}().")
    # On the class, since a stack has no predict until it is fitted.
    if not all(hasattr(type(learner), method) for method in ("fit", "predict", "get_params")):
        raise InputTypeError(
            f"{argument} must be a scikit-learn estimator, with fit, predict and get_params; got "
            f"{type(learner).__name__}."
        )
    if classifies(learner) and not hasattr(learner, "predict_proba"):
        raise InputError(
            f"{argument} is a classifier without predict_proba, and labels cannot stand in for "
            "probabilities. Wrap it in CalibratedClassifierCV."
        )
    return learner


def classifies(learner: Any) -> bool:
    return (
        is_classifier(learner) if hasattr(learner, "__sklearn_tags__") else hasattr(learner, "predict_proba")
    )


def family(learner: GKRLS) -> str:
    return learner.family or ("binomial" if classifies(learner) else "gaussian")


def require_fitting(learner: Any, is_binary: bool, argument: str, target: str) -> Any:
    """A classifier's probability is a mean only for a target of zeros and ones."""
    if classifies(learner) and not is_binary:
        raise InputError(
            f"{argument} is a classifier, but {target} has values other than 0 and 1. Pass a regressor."
        )
    return probability_twin(learner) if isinstance(learner, GKRLS) and classifies(learner) else learner


def declared_factors(learners: Iterable[Any], offered: Sequence[str]) -> set[str]:
    return {name for each in learners if isinstance(each, GKRLS) for name in factor_columns(each, offered)}


def fixed_factors(learners: Iterable[Any], offered: Sequence[str]) -> set[str]:
    """The columns that enter unpenalised, so that a factor among them has fixed effects."""
    return {name for each in learners if isinstance(each, GKRLS) for name in plain_columns(each, offered)}


def default_learner(is_binary: bool) -> GKRLS:
    return gkrls(family="binomial" if is_binary else "gaussian")


def outcome_learner(learner: Any, is_binary: bool) -> Any:
    return (
        default_learner(is_binary) if learner is None else require_fitting(learner, is_binary, "learner", "y")
    )


def mean_learner(treatment_learner: Any, learner: Any, is_binary: bool) -> Any:
    """The learner of the treatment's mean: its own, or else the outcome's as far as the family allows."""
    if treatment_learner is not None:
        return require_fitting(treatment_learner, is_binary, "treatment_learner", "d")
    learner = without_offsets(learner) if isinstance(learner, GKRLS) else learner
    if classifies(learner) and is_binary:
        return learner
    if isinstance(learner, GKRLS):
        return learner if family(learner) == "gaussian" else gaussian_twin(learner)
    return gkrls() if classifies(learner) else learner


def propensity_learner(treatment_learner: Any, learner: Any) -> Any:
    """Another library's regressor is not reused, since its predictions need not be probabilities."""
    if treatment_learner is not None:
        return require_fitting(treatment_learner, True, "treatment_learner", "d")
    if isinstance(learner, GKRLS):
        return probability_twin(without_offsets(learner))
    return learner if classifies(learner) else probability_twin(gkrls())


def gaussian_twin(learner: GKRLS, **changes: Any) -> GKRLSRegressor:
    known = GKRLSRegressor().get_params(deep=False)
    options = {key: value for key, value in clone(learner).get_params(deep=False).items() if key in known}
    if family(learner) != "gaussian":
        options |= {"family": "gaussian", "link": None}
    return GKRLSRegressor(**options | changes)


def kernel_only(learner: Any, same_columns: bool) -> GKRLSRegressor:
    """A Gaussian kernel with the settings of `learner`, but no formula and no unpenalised terms."""
    if not isinstance(learner, GKRLS):
        return GKRLSRegressor()
    defaults, given = GKRLSRegressor().get_params(deep=False), learner.get_params(deep=False)
    reset = ["formula", "terms", "linear", "penalty", "link"]
    if not same_columns or given["formula"] is not None:
        reset += [
            key
            for key in ("bandwidth", "landmarks")
            if hasattr(given[key], "shape") or isinstance(given[key], list | tuple)
        ]
    return gaussian_twin(learner, **{key: defaults[key] for key in reset if key in defaults})


def describe(**learners: Any) -> str:
    def name(learner: Any) -> str:
        return f"gKRLS ({family(learner)})" if isinstance(learner, GKRLS) else type(learner).__name__

    uses = [f"{name(learner)} for the {what}" for what, learner in learners.items() if learner is not None]
    return f"Learners: {', '.join(uses)}."
