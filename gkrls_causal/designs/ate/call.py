"""The arguments of `dml_ate`."""

from collections.abc import Mapping
from typing import Literal

from gkrls_causal.annotations import Column, Columns, Estimator, Label, Missing
from gkrls_causal.designs.ate.design import ESTIMANDS, AverageEffect, balanced_design, population_of
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.dml.arms.doubly_robust import DoublyRobust, divisors
from gkrls_causal.dml.arms.means import ArmMeans
from gkrls_causal.dml.arms.propensity import Chances, Known, Propensity
from gkrls_causal.dml.arms.trimming import Bounds, check_trim
from gkrls_causal.dml.driver import run
from gkrls_causal.dml.options import Call, Options, Vcov
from gkrls_causal.dml.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice, check_flag
from gkrls_causal.inputs.treatment import D
from gkrls_causal.kbal.pairing import residual_weights
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import as_learner, optional_learner


def dml_ate(
    y: Column,
    d: Column,
    X: Columns | None = None,
    *,
    estimand: Literal["ate", "att", "atc", "overlap"] = "ate",
    learner: Estimator | None = None,
    treatment_learner: Estimator | None = None,
    propensity: Chances | None = None,
    trim: float | None = None,
    trim_rule: Literal["clip", "drop"] = "clip",
    normalize: bool = False,
    balancing: Literal["propensity", "kbal"] = "propensity",
    balance_on: Literal["covariates", "outcome"] = "covariates",
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Columns | None = None,
    cluster: Columns | None = None,
    split_clusters: bool = False,
    vcov: Vcov = "auto",
    strata: Column | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    control: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    share_tuning: bool | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> ATEResult[DoublyRobust]:
    """An average effect of a discrete treatment, by double machine learning.

    The outcome is modelled in each arm, out of fold, and the models' residuals are weighted to correct them.
    Effects may vary freely with the covariates.

    Parameters
    ----------
    y, d, X
        The outcome, a treatment with up to 20 arms, and the covariates; as in `dml_plr`.
    estimand : {"ate", "att", "atc", "overlap"}
        Whose average it is: everybody's, the treated's, the controls', or weighted by e (1 - e). With several
        arms, "att" needs `treated`.
    learner : estimator, optional
        Any scikit-learn estimator, for the outcome in each arm; `gkrls()` by default.
    treatment_learner : estimator, optional
        For the propensity. By default it is the logistic twin of a gkrls `learner`, `learner` itself if that
        is a classifier, and otherwise a logistic `gkrls()`.
    propensity : float, array-like, str or mapping, optional
        The known probability of treatment in an experiment. With several arms, map each arm to its own.
    trim : float, optional
        Propensities are trimmed below `trim` and above 1 - `trim`. By default only those that are divided by
        are bounded, at 0.01 or a tenth of their arm's share if that is less, and known ones are left alone.
    trim_rule : {"clip", "drop"}
        Move those propensities to the bound, or drop their rows and so change the target.
    normalize : bool
        Scale each arm's weights to add up to the size of the target.
    balancing : {"propensity", "kbal"}
        Weight the residuals by inverse propensities, or by kernel balancing, which fits no propensity.
    balance_on : {"covariates", "outcome"}
        For "kbal": balance in a kernel of all covariates, or in the one that the outcome model learned.
    control : optional
        The arm that the others are compared with; among three or more, by default the first category of an
        ordered category, or else the first in sorted order.
    n_folds, n_repeats, folds, cluster, split_clusters, strata, sample_weight, treated, data, missing
        As in `dml_plr`.
    vcov, share_tuning, random_state, n_jobs
        As in `dml_plr`.

    Returns
    -------
    ATEResult
    """
    check_choice("estimand", estimand, ESTIMANDS)
    trim, drop = check_trim(trim), check_choice("trim_rule", trim_rule, ("clip", "drop")) == "drop"
    for_y, for_d = as_learner(learner), optional_learner(treatment_learner, "treatment_learner")
    unused = {"propensity": propensity, "treatment_learner": for_d, "trim_rule": drop or None}
    unused["normalize"] = check_flag("normalize", normalize) or None
    balanced = _check_balancing(balancing, balance_on, estimand, for_y, unused)
    known = Known.read(propensity, for_d)

    def plan(study: Study) -> AverageEffect:
        assert study.arms is not None
        arms, population = study.arms, population_of(study, estimand, treated)
        bounds = Bounds.choose(
            study, trim, divisors(len(arms), estimand, population), bool(known) and not drop
        )
        means = ArmMeans(Y, for_y.for_target(study.outcome.is_binary))
        if not balanced:
            scores = DoublyRobust(Y, arms, bounds, estimand, population, drop)
            return AverageEffect([Propensity.choose(known, for_d, means.learner), means], scores, normalize)
        require_memory_rows(study.data, 'balancing="kbal"', 'Use balancing="propensity".')
        ratios = None
        if balance_on == "covariates":
            arm = study.data.rows.collect([D])[D]
            ratios = residual_weights(study.data, arm, labels=arms.labels, target=population, seed=study.seed)
        return balanced_design(study, for_y, estimand, population, ratios)

    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, folds=folds, cluster=cluster, split_clusters=split_clusters,
        vcov=vcov, strata=strata, sample_weight=sample_weight, data=data, missing=missing,
        share_tuning=share_tuning, random_state=random_state, n_jobs=n_jobs,
    )  # fmt: skip
    call = Call(
        X, (Y, y), (D, d), "arms", [for_y, for_d], {}, treated, control, known.columns if known else {}
    )
    return run(call, options, plan, ATEResult[DoublyRobust]._of)


def _check_balancing(
    balancing: str, balance_on: str, estimand: str, learner: Learner, unused: Mapping[str, object]
) -> bool:
    in_outcome = check_choice("balance_on", balance_on, ("covariates", "outcome")) == "outcome"
    if check_choice("balancing", balancing, ("propensity", "kbal")) == "propensity":
        if in_outcome:
            raise InputError('balance_on="outcome" needs balancing="kbal".')
        return False
    given = [name for name, value in unused.items() if value is not None]
    if given or estimand == "overlap":
        option = given[0] if given else 'estimand="overlap"'
        raise InputError(f'{option} concerns propensities, and balancing="kbal" uses none. Leave one out.')
    if in_outcome and learner.kernel is None:
        raise InputError(f'balance_on="outcome" needs a gkrls learner; got {learner.name}.')
    return True
