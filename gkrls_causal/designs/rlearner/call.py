"""The R-learner of Nie and Wager (2021)."""

from functools import partial
from typing import Any

import numpy as np

from gkrls_causal.compute.threads import threads
from gkrls_causal.designs.ate import ate_fields
from gkrls_causal.designs.rlearner.result import RLearnerResult
from gkrls_causal.designs.rlearner.stages import Residualised, Stages, variation
from gkrls_causal.dml.arms.propensity import Known
from gkrls_causal.dml.arms.trimming import Bounds, check_trim
from gkrls_causal.dml.scores import run_repeats
from gkrls_causal.dml.study import Study, read_study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import covariate_names
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice, check_jobs
from gkrls_causal.learners import choice as learners
from gkrls_causal.learners.foreign import weight_keyword
from gkrls_causal.models.estimators import GKRLS
from gkrls_causal.results.summary import format_number
from gkrls_causal.results.warned import keeps_warnings

# About the 5% point of chi-squared on one degree of freedom.
_CLEAR_GAIN = 4.0


@keeps_warnings
def rlearner(
    y: Any,
    d: Any,
    X: Any = None,
    *,
    learner: Any = None,
    treatment_learner: Any = None,
    effect_learner: Any = None,
    effect_modifiers: Any = None,
    outcome_model: str = "by_arm",
    propensity: Any = None,
    trim: float | None = None,
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Any = None,
    cluster: Any = None,
    split_clusters: bool = False,
    vcov: str = "auto",
    strata: Any = None,
    sample_weight: Any = None,
    treated: Any = None,
    data: Any = None,
    missing: str = "raise",
    share_tuning: bool = False,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> RLearnerResult:
    """Conditional average effects of a binary treatment.

    With the outcome's mean m and the propensity e predicted out of fold, the effect tau minimises the sum of
    ((y - m) - (d - e) * tau(x))^2, plus the penalty of `effect_learner`.

    Parameters
    ----------
    y, d, X
        The outcome, a binary treatment and the covariates; as in `dml_plr`.
    learner, treatment_learner, propensity, trim
        As in `dml_ate`. Propensities are clipped.
    effect_learner : estimator, optional
        Any regressor that takes weights, for the last stage. By default it is one kernel in the modifiers,
        with the kernel settings of a gkrls `learner` and no unpenalised terms. A kernel with learned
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
    trim = check_trim(trim)
    learners.check_learner(learner, "learner")
    learners.check_learner(treatment_learner, "treatment_learner")
    _check_effect_learner(effect_learner)
    known, columns = Known.read(propensity, treatment_learner)
    with threads(check_jobs(n_jobs)):
        study = read_study(
            y, d, X, kind="binary", learners=[learner, treatment_learner, effect_learner], numbers=columns,
            data=data, cluster=cluster, strata=strata, folds=folds, sample_weight=sample_weight,
            treated=treated, missing=missing, n_folds=n_folds, n_repeats=n_repeats,
            split_clusters=split_clusters, share_tuning=share_tuning, random_state=random_state,
            vcov=vcov, n_jobs=n_jobs,
        )  # fmt: skip
        assert study.arms is not None
        names = study.data.schema.names
        if effect_modifiers is not None:
            names = tuple(
                covariate_names(study.data, effect_modifiers, "effect_modifiers", " Add them to X.")
            )
            try:
                learners.declared_factors([effect_learner], names)
            except InputError as error:
                # Its formula has already been read against all of X, so the column is there.
                raise InputError(
                    f"effect_learner uses a column that is not among effect_modifiers, {list(names)}. Add it "
                    "to them."
                ) from error
        elif effect_learner is None:
            grouping = learners.declared_factors([learner], names)
            names = tuple(name for name in names if name not in grouping) or names
        if effect_learner is None:
            effect_learner = learners.kernel_only(learner, same_columns=names == study.data.schema.names)
        for_y = learners.outcome_learner(learner, study.outcome.is_binary)
        for_d = None if known else learners.propensity_learner(treatment_learner, for_y)
        scores = Residualised(study.arms, Bounds.choose(study, trim, [0, 1], bool(known)), pooled=pooled)
        stages = Stages(for_y, for_d, effect_learner, names, scores, missing)
        return _estimate(stages, known.attach(study) if known else study)


def _check_effect_learner(learner: Any) -> None:
    if learners.check_learner(learner, "effect_learner") is None:
        return
    if learners.classifies(learner) or (
        isinstance(learner, GKRLS) and learners.family(learner) != "gaussian"
    ):
        raise InputError(
            "effect_learner must be a least-squares regressor, since an effect can be any number."
        )
    weight_keyword(learner)


def _estimate(stages: Stages, study: Study) -> RLearnerResult:
    with threads(study.n_jobs):
        repeats = run_repeats(study, stages.run)
        spread, gain = np.median([variation(each) for each in repeats], axis=0)
    notes = [
        learners.describe(outcome=stages.outcome, propensity=stages.treatment, effect=stages.effect),
        *(["The propensities are known."] if stages.treatment is None else []),
    ]
    fields = ate_fields(study, repeats, notes)
    heterogeneity = _describe_variation(spread, gain, np.sqrt(fields["covariance"][0, 0]))
    estimand, *others = fields["notes"]
    fields |= {
        "title": f"R-learner: effects on {study.data.titles[Y]}, and their average",
        "notes": (estimand, heterogeneity, *others),
    }
    return RLearnerResult(**fields, _stages=stages, _estimator=partial(_estimate, stages))


def _describe_variation(spread: float, gain: float, std_error: float) -> str:
    caveat = "That does not prove that the effect is constant; group_effects() tests chosen groups."
    if spread < std_error:
        return (
            "The effect was shrunk to a constant, or nearly: the fitted effects vary by less than the "
            f"average's standard error. {caveat}"
        )
    found = f"The fitted effects have an SD of {format_number(spread)}"
    if gain < _CLEAR_GAIN:
        return (
            f"{found}, but predict held-out rows hardly better than an effect shrunk to a constant. {caveat}"
        )
    return f"{found}; calibration_test() checks them."
