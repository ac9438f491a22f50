"""From a user's estimator to a `Learner`."""

from collections.abc import Mapping

from gkrls_causal.annotations import Estimator
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.foreign import ForeignLearner, classifies
from gkrls_causal.learners.kernel import KernelLearner, default_learner
from gkrls_causal.models.estimators import GKRLS, GKRLSRegressor, gkrls


def as_learner(estimator: Estimator | None, argument: str = "learner", target: str = "y") -> Learner:
    """None is the default learner. `argument` and `target` are what messages call it and what it fits."""
    if estimator is None or _is_the_default(estimator):
        return default_learner()
    if isinstance(estimator, GKRLS):
        return KernelLearner(estimator, argument=argument, target=target)
    if isinstance(estimator, type) or getattr(estimator, "__name__", None) == gkrls.__name__:
        name = getattr(estimator, "__name__", "")
        raise InputTypeError(f"{argument} is {name} itself, not an estimator. Pass {name}().")
    # On the class, since a stack has no predict until it is fitted.
    if not all(hasattr(type(estimator), method) for method in ("fit", "predict", "get_params")):
        raise InputTypeError(
            f"{argument} must be a scikit-learn estimator, with fit, predict and get_params; got "
            f"{type(estimator).__name__}."
        )
    if classifies(estimator) and not hasattr(estimator, "predict_proba"):
        raise InputError(
            f"{argument} is a classifier without predict_proba, and labels cannot stand in for "
            "probabilities. Wrap it in CalibratedClassifierCV."
        )
    return ForeignLearner(estimator, argument, target)


def _is_the_default(estimator: Estimator) -> bool:
    if type(estimator) is not GKRLSRegressor:
        return False
    pairs = zip(estimator.get_params().values(), gkrls(adaptive=True).get_params().values(), strict=True)
    return all(type(given) is type(default) and given == default for given, default in pairs)


def optional_learner(estimator: Estimator | None, argument: str, target: str = "d") -> Learner | None:
    return None if estimator is None else as_learner(estimator, argument, target)


def describe(learners: Mapping[str, Learner]) -> str:
    """The outcome's comes first, whenever it was fitted."""
    uses = (
        f"{learners[what].name} for the {what}" for what in sorted(learners, key=lambda x: x != "outcome")
    )
    return f"Learners: {', '.join(uses)}."
