"""The R-learner of Nie and Wager (2021)."""

from collections.abc import Sequence
from typing import Literal

from sklearn.base import clone

from gkrls_causal.annotations import Column, Columns, Estimator, Label, Missing, Positions
from gkrls_causal.designs.rlearner.result import RLearnerResult
from gkrls_causal.designs.rlearner.stages import Residualised, Stages
from gkrls_causal.dml.arms.propensity import Chances, Known, Propensity
from gkrls_causal.dml.arms.trimming import Bounds, check_trim
from gkrls_causal.dml.driver import run
from gkrls_causal.dml.options import Call, Options, Vcov
from gkrls_causal.dml.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import covariate_names
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import as_learner, optional_learner
from gkrls_causal.learners.kernel import kernel_only
from gkrls_causal.learners.weight_routing import route_weights


def rlearner(
    y: Column,
    d: Column,
    X: Columns | None = None,
    *,
    learner: Estimator | None = None,
    treatment_learner: Estimator | None = None,
    effect_learner: Estimator | None = None,
    effect_modifiers: Positions | None = None,
    outcome_model: Literal["by_arm", "pooled"] = "by_arm",
    propensity: Chances | None = None,
    trim: float | None = None,
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Columns | None = None,
    cluster: Columns | None = None,
    split_clusters: bool = False,
    vcov: Vcov = "auto",
    strata: Column | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    share_tuning: bool | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> RLearnerResult:
    """Conditional average effects of a binary treatment.

    With the outcome's mean m and the propensity e predicted out of fold, the effect tau minimises the sum of
    ((y - m) - (d - e) * tau(x))^2, plus the penalty of `effect_learner`. With the default learners, that
    fit is then blended with the difference of the arms' outcome models, by held-out loss.

    Parameters
    ----------
    y, d, X
        The outcome, a binary treatment and the covariates; as in `dml_plr`.
    learner, treatment_learner, propensity, trim
        As in `dml_ate`. Propensities are clipped.
    effect_learner : estimator, optional
        Any regressor that takes weights, for the last stage. By default it is an adaptive kernel in the
        modifiers, or a smooth one with the kernel settings of a gkrls `learner`. A kernel with learned
        bandwidths also weights each row by the inverse of its noise variance, which is cross-fitted.
    effect_modifiers : str, int or list of either, optional
        The columns of `X` that the effect may vary with. By default all, except those that the formula of
        `learner` declares as fixed or random effects.
    outcome_model : {"by_arm", "pooled"}
        Take m = e * mu1 + (1 - e) * mu0 from a fit in each arm, or fit m directly as Nie and Wager do.
    n_folds, n_repeats, folds, cluster, split_clusters, strata, sample_weight, treated, data, missing
        As in `dml_plr`.
    vcov, share_tuning, random_state, n_jobs
        As in `dml_plr`.

    Returns
    -------
    RLearnerResult
    """
    pooled = check_choice("outcome_model", outcome_model, ("by_arm", "pooled")) == "pooled"
    for_y, for_d = as_learner(learner), optional_learner(treatment_learner, "treatment_learner")
    trim, for_effect, known = check_trim(trim), _effect_learner(effect_learner), Known.read(propensity, for_d)

    def plan(study: Study) -> Stages:
        assert study.arms is not None
        names = every = study.data.schema.names
        if effect_modifiers is not None:
            names = tuple(covariate_names(every, effect_modifiers, "effect_modifiers", " Add them to X."))
            _check_columns(for_effect, names)
        elif for_effect is None:
            names = tuple(name for name in every if name not in for_y.factors(every)) or every
        ready, last = (
            for_y.for_target(study.outcome.is_binary),
            for_effect or kernel_only(for_y, names == every),
        )
        scores = Residualised(Y, study.arms, Bounds.choose(study, trim, [0, 1], bool(known)), pooled=pooled)
        return Stages(ready, Propensity.choose(known, for_d, ready), last, names, scores, missing)

    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, folds=folds, cluster=cluster, split_clusters=split_clusters,
        vcov=vcov, strata=strata, sample_weight=sample_weight, data=data, missing=missing,
        share_tuning=share_tuning, random_state=random_state, n_jobs=n_jobs,
    )  # fmt: skip
    call = Call(
        X,
        (Y, y),
        (D, d),
        "binary",
        [for_y, for_d, for_effect],
        treated=treated,
        known=known.columns if known else {},
    )
    return run(call, options, plan, RLearnerResult._of)


def _effect_learner(estimator: Estimator | None) -> Learner | None:
    if (learner := optional_learner(estimator, "effect_learner")) is None:
        return None
    if learner.classifies or (learner.kernel is not None and learner.kernel.family not in (None, "gaussian")):
        raise InputError(
            "effect_learner must be a least-squares regressor, since an effect can be any number."
        )
    # An early error if it takes no weights.
    route_weights(clone(estimator))
    return learner


def _check_columns(learner: Learner | None, modifiers: Sequence[str]) -> None:
    try:
        if learner is not None:
            learner.factors(modifiers)
    except InputError as error:
        # Its formula has already been read against all of X, so the column is there.
        raise InputError(
            f"effect_learner uses a column that is not among effect_modifiers, {list(modifiers)}. Add it to "
            "them."
        ) from error
