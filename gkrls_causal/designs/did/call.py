"""The arguments of `dml_did`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from gkrls_causal.annotations import Column, Columns, Estimator, Label, Missing
from gkrls_causal.crossfit.driver import run_study
from gkrls_causal.crossfit.folds import STRATA
from gkrls_causal.crossfit.options import Options, Vcov
from gkrls_causal.designs.did.composition import shares_change
from gkrls_causal.designs.did.design import GroupTime
from gkrls_causal.designs.did.fitting import Method
from gkrls_causal.designs.did.plan import Comparisons
from gkrls_causal.designs.did.result import DIDResult
from gkrls_causal.designs.panel_study import PanelStudy, plan_panel, warn_of_few_events
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.adoption import COHORT, Adoption, read_adoption
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_integer
from gkrls_causal.inputs.panels import GROUP, TIME, UNIT, Panel, read_panel
from gkrls_causal.learners.choice import as_learner, optional_learner
from gkrls_causal.weights.trimming import check_trim


@documented
def dml_did(
    y: Column,
    d: Column,
    X: Columns | None = None,
    *,
    unit: Column | None = None,
    time: Column,
    group: Column | None = None,
    comparison: Literal["not_yet_treated", "never_treated"] = "not_yet_treated",
    anticipation: int = 0,
    base_period: Literal["varying", "universal"] = "varying",
    learner: Estimator | None = None,
    treatment_learner: Estimator | None = None,
    trim: float | None = None,
    balancing: Literal["propensity", "kbal"] = "propensity",
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Columns | None = None,
    cluster: Columns | None = None,
    vcov: Vcov = "auto",
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    share_tuning: bool | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> DIDResult:
    """Doubly robust difference-in-differences, for a treatment that units adopt at one or several times.

    Each cohort's change since before adoption is compared with that of untreated units with like covariates.
    The estimate is the mean effect over the rows under treatment. Effects may vary freely.

    Parameters
    ----------
    y : array-like or str
        The outcome, with a row for each unit and period. The panel need not be balanced.
    d : array-like or str
        1 in the rows under treatment, and 0 in the rest. Once on, it must stay on.
    X : table or list of str, optional
        Covariates, given which trends are parallel. In a panel their values come from the earlier of the two
        periods compared, and so from before treatment. None means none, even with `data`.
    unit : array-like or str
        Each row's unit. Units that are treated from the start are left out, with a warning.
    time : array-like or str
        Each row's period: numbers, dates, pandas periods or an ordered category. There may be gaps.
    group : array-like or str, optional
        For repeated cross-sections, in place of `unit`: what adopts the treatment, such as a person's state.
    comparison : {"not_yet_treated", "never_treated"}
        The units that a cohort is compared with. The first includes the second.
    anticipation : int
        The number of the data's periods before adoption in which there may already be an effect.
    base_period : {"varying", "universal"}
        Compare each period before treatment with the one before it, or with the last before treatment. It
        changes no effect after adoption.
    learner : estimator, optional
        Any scikit-learn estimator, for the untreated change in the outcome; adaptive gKRLS by default.
    treatment_learner : estimator, optional
        The learner for the propensity of being in the cohort. By default it is the logistic twin of a gkrls
        `learner`, or else a logistic gkrls model. Kernel balancing takes its place where an arm has fewer
        than 5 clusters, or by default fewer than 20.
    trim : float, optional
        Propensities are clipped to `trim` and 1 - `trim`. By default only those near 1 are clipped, since
        only they give large weights.
    balancing : {"propensity", "kbal"}
        Weight the comparisons' residuals by the odds of the propensity, or always by kernel balancing.
    n_folds, n_repeats : int
        The number of folds, which hold whole clusters, and of times that they are drawn.
    folds : array-like of int, optional
        One label per row, or a column of labels for each repeat, in place of drawn folds.
    cluster : array-like, str, or two of either, optional
        Clusters of whole units; by default the units, or the groups if there are at least 10.
    vcov : {"auto", "sandwich"}
        "auto" allows for small cohorts. "sandwich" is the plain variance of DoubleML and of R's did, which
        is far too small for a cohort of a few units.
    sample_weight : array-like or str, optional
        Sampling weights. A change between two periods has the weight of the period that is estimated.
    treated : optional
        The value of `d` that is treatment, unless its values are 0 and 1.
    data : table, optional
        Where arguments that are given by name are found. `unit` and `time` may be levels of its index.
    missing : {"raise", "drop", "impute"}
        What to do about missing values. Only covariates are imputed. A dropped row still dates adoption.
    $share_tuning $random_state $n_jobs

    Returns
    -------
    DIDResult

    Examples
    --------
    >>> import causaldata
    >>> from gkrls_causal import dml_did
    >>> states = causaldata.castle.load_pandas().data.eval("law = post > 0")
    >>> result = dml_did("l_homicide", "law", unit="sid", time="year", data=states)
    >>> result.event_study(window=(0, 2)).grid
    {'event_time': [0, 1, 2]}
    """
    if (unit is None) == (group is None):
        raise InputError("Pass unit= for a panel, or group= for repeated cross-sections, and not both.")
    never_only = (
        check_choice("comparison", comparison, ("not_yet_treated", "never_treated")) == "never_treated"
    )
    universal = check_choice("base_period", base_period, ("varying", "universal")) == "universal"
    anticipation, trim = check_integer("anticipation", anticipation, least=0), check_trim(trim)
    for_y = as_learner(learner, target="y" if unit is None else "the change in y")
    for_d = optional_learner(treatment_learner, "treatment_learner")
    balanced = check_choice("balancing", balancing, ("propensity", "kbal")) == "kbal"
    if balanced and (for_d or trim is not None):
        option = "treatment_learner" if for_d else "trim"
        raise InputError(f'{option} concerns propensities, and balancing="kbal" uses none. Leave one out.')
    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, vcov=vcov, share_tuning=share_tuning,
        random_state=random_state, n_jobs=n_jobs,
    )  # fmt: skip
    adoption: Adoption

    def factors(offered: Sequence[str]) -> set[str]:
        return {name for each in (for_y, for_d) if each for name in each.factors(offered)}

    def read() -> PanelStudy:
        nonlocal adoption
        ids = {GROUP: group, TIME: time} if unit is None else {UNIT: unit, TIME: time}
        panel = read_panel(
            y, d, X, ids, cluster=cluster, folds=folds, sample_weight=sample_weight, data=data,
            missing=missing, factors=factors,
        )  # fmt: skip
        adoption = read_adoption(panel, treated, anticipation)
        study = plan_panel(_stratified(adoption.panel), options)
        warn_of_few_events(study.panel)
        return study

    def plan(study: PanelStudy) -> GroupTime:
        holds_shares = unit is None and shares_change(study.panel.block)
        comparisons = Comparisons(replace(adoption, panel=study.panel), never_only, universal, holds_shares)
        outcome = for_y.for_target(unit is None and study.outcome.is_binary)
        chance = outcome.for_probability() if for_d is None else for_d.for_target(True)
        method = Method(outcome, None if balanced else chance, for_d is not None, trim)
        return GroupTime(comparisons, method, *comparisons.cells(study.clusters.roles))

    return run_study(read, n_jobs, plan, DIDResult._of)


def _stratified(panel: Panel) -> Panel:
    """So that the folds spread each cohort."""
    cohorts = np.unique(panel.block[COHORT])
    data = panel.data.assign(lambda block: {STRATA: np.searchsorted(cohorts, block[COHORT])})
    return replace(panel, data=replace(data, levels={**data.levels, STRATA: tuple(cohorts)}))
