"""The arguments of `dml_ate`."""

from typing import Literal

from gkrls_causal.annotations import Column, Columns, Estimator, Label, Missing
from gkrls_causal.designs.ate.design import ESTIMANDS
from gkrls_causal.designs.ate.plan import AveragePlan
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.dml.arms.doubly_robust import DoublyRobust
from gkrls_causal.dml.arms.propensity import Chances
from gkrls_causal.dml.driver import run
from gkrls_causal.dml.options import Call, Options, Vcov
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice
from gkrls_causal.inputs.treatment import D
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
    for_y, for_d = as_learner(learner), optional_learner(treatment_learner, "treatment_learner")
    plan = AveragePlan.read(
        for_y, for_d, propensity, trim, trim_rule, normalize, balancing, balance_on, estimand, treated
    )
    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, folds=folds, cluster=cluster, split_clusters=split_clusters,
        vcov=vcov, strata=strata, sample_weight=sample_weight, data=data, missing=missing,
        share_tuning=share_tuning, random_state=random_state, n_jobs=n_jobs,
    )  # fmt: skip
    call = Call(X, (Y, y), (D, d), "arms", [for_y, for_d], {}, treated, control, plan.columns)
    return run(call, options, plan, ATEResult[DoublyRobust]._of)
