"""From a user's estimator to a `Learner`."""

from collections.abc import Mapping, Sequence

from sklearn.linear_model import LinearRegression

from gkrls_causal.annotations import Estimator
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.learners.base import ADAPTIVE, AS_GIVEN, Learner, NuisancePolicy
from gkrls_causal.learners.foreign import ForeignLearner, classifies
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.models.estimators import GKRLSRegressor, gkrls
from gkrls_causal.models.hierarchical import GKRLS


def as_learner(estimator: Estimator | None, argument: str = "learner", target: str = "y") -> Learner:
    """None is the default learner. `argument` and `target` are what messages call it and what it fits."""
    estimator = gkrls(adaptive=True) if estimator is None else estimator
    if isinstance(estimator, GKRLS):
        return KernelLearner(estimator, _policy(estimator), argument, target)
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


def _policy(estimator: GKRLS) -> NuisancePolicy:
    """An adaptive model that specifies nothing, but for threads or a seed, leaves its use to the package."""
    given, blank = estimator.get_params(deep=False), gkrls(adaptive=True).get_params(deep=False)
    specified = (
        type(given[name]) is not type(value) or given[name] != value
        for name, value in blank.items()
        if name not in ("n_jobs", "random_state")
    )
    return ADAPTIVE if type(estimator) is GKRLSRegressor and not any(specified) else AS_GIVEN


def optional_learner(estimator: Estimator | None, argument: str, target: str = "d") -> Learner | None:
    return None if estimator is None else as_learner(estimator, argument, target)


def describe(learners: Mapping[str, Learner]) -> Finding | None:
    """The outcome's comes first, whenever it was fitted."""
    uses: dict[str, list[str]] = {}
    for what in sorted(learners, key=lambda x: x != "outcome"):
        uses.setdefault(learners[what].name, []).append(what)
    message = "; ".join(f"{name} for the {_in_series(targets)}" for name, targets in uses.items())
    names = {what: learner.name for what, learner in learners.items()}
    return note("Method", "learners", f"Learners: {message}.", learners=names) if learners else None


def _in_series(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def is_least_squares(learner: Learner) -> bool:
    return isinstance(learner, ForeignLearner) and type(learner.estimator) is LinearRegression
