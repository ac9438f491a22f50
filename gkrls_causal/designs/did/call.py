"""The arguments of `dml_did`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from gkrls_causal.annotations import Column, Columns, Estimator, Factor, Label, Missing, Positions
from gkrls_causal.crossfit.driver import run_study
from gkrls_causal.crossfit.folds import STRATA
from gkrls_causal.crossfit.groups import varies_within
from gkrls_causal.crossfit.options import Options, Vcov
from gkrls_causal.designs.did.comparisons import Comparisons, shares_change
from gkrls_causal.designs.did.design import DifferenceInDifferences
from gkrls_causal.designs.did.fitting import Learners
from gkrls_causal.designs.did.result import DIDResult
from gkrls_causal.designs.panel_study import (
    PanelStudy,
    plan_panel,
    warn_of_few_events,
    with_factors,
)
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.adoption import COHORT, Adoption, groups_are_cohorts, read_adoption
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_integer
from gkrls_causal.inputs.panels import GROUP, TIME, UNIT, Panel, read_panel
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.choice import as_learner, optional_learner
from gkrls_causal.learners.kernel import as_paired
from gkrls_causal.weights.options import WeightOptions


@documented
def dml_did(
    y: Column,
    d: Column | None = None,
    X: Columns | None = None,
    *,
    unit: Factor | None = None,
    time: Column,
    group: Column | None = None,
    comparison: Literal["not_yet_treated", "never_treated"] = "not_yet_treated",
    adoption: Column | None = None,
    event_time: Literal["periods", "elapsed"] = "periods",
    anticipation: int = 0,
    base_period: Literal["varying", "universal"] = "varying",
    learner: Estimator | None = None,
    treatment_learner: Estimator | None = None,
    trim: float | None = None,
    balancing: Literal["auto", "propensity", "kbal"] = "auto",
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Columns | None = None,
    cluster: Columns | None = None,
    vcov: Vcov = "auto",
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    as_is: Positions | None = None,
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
    $panel_d
    X : table or list of str, optional
        Covariates, given which trends are parallel. In a panel their values come from the earlier of the two
        periods compared, and so from before treatment. None means none, even with `data`.
    $panel_unit $panel_time
    group : array-like or str, optional
        For repeated cross-sections, in place of `unit`: what adopts the treatment, such as a person's state.
    comparison : {"not_yet_treated", "never_treated"}
        The units that a cohort is compared with. The first includes the second.
    $panel_adoption $panel_event_time $panel_anticipation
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
    balancing : {"auto", "propensity", "kbal"}
        Weight the comparisons' residuals by paired weights, by the odds of the propensity, or always by
        kernel balancing. Under `trim`, or a learner of your own, "auto" uses the odds.
    $n_folds $n_repeats $folds
    cluster : array-like, str, or two of either, optional
        Clusters of whole units; by default the units, or the groups unless each is a cohort.
    vcov : {"auto", "sandwich"}
        "auto" allows for small cohorts. "sandwich" is the plain variance of DoubleML and of R's did, which
        is far too small for a cohort of a few units.
    sample_weight : array-like or str, optional
        Sampling weights. A change between two periods has the weight of the period that is estimated.
    $treated $panel_data $panel_missing $as_is $share_tuning $random_state $n_jobs

    Returns
    -------
    DIDResult

    Examples
    --------
    $castle
    >>> result.event_study(window=(0, 2)).grid
    {'event_time': [0, 1, 2]}
    """
    if (unit is None) == (group is None):
        raise InputError("Pass unit= for a panel, or group= for repeated cross-sections, and not both.")
    check_choice("comparison", comparison, ("not_yet_treated", "never_treated"))
    universal = check_choice("base_period", base_period, ("varying", "universal")) == "universal"
    anticipation = check_integer("anticipation", anticipation, least=0)
    for_y = as_learner(learner, target="y" if unit is None else "the change in y")
    for_d = optional_learner(treatment_learner, "treatment_learner")
    weighting = WeightOptions.read(for_y, for_d, None, trim, balancing)
    for_y = as_paired(for_y, weighting.pairs)
    weighting.refuse_unused()
    if balancing == "kbal" and trim is not None:
        raise InputError('trim concerns propensities, and balancing="kbal" uses none. Leave one out.')
    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, vcov=vcov, share_tuning=share_tuning,
        random_state=random_state, n_jobs=n_jobs,
    )  # fmt: skip
    adopted: Adoption

    def factors(offered: Sequence[str]) -> set[str]:
        return {name for each in (for_y, for_d) if each for name in each.factors(offered)}

    def read() -> PanelStudy:
        nonlocal adopted
        ids = {GROUP: group, TIME: time} if unit is None else {UNIT: unit, TIME: time}
        panel = read_panel(
            y, d, X, ids, cluster, sample_weight, data, missing, folds, factors, as_is, adoption
        )
        adopted = read_adoption(panel, treated, anticipation, event_time)
        study = plan_panel(_stratified(adopted.panel), options)
        # A panel's changes have no level's effect in them, but a cross-section's mix of levels can change.
        study = with_factors(study, lambda block, x: unit is None or varies_within(block, D, [x, TIME]))
        warn_of_few_events(study.panel)
        return study

    def plan(study: PanelStudy) -> DifferenceInDifferences:
        holds_shares = unit is None and (
            not groups_are_cohorts(study.panel) or shares_change(study.panel.block)
        )
        never_only = comparison == "never_treated"
        comparisons = Comparisons(replace(adopted, panel=study.panel), never_only, universal, holds_shares)
        learners = Learners(for_y.for_target(unit is None and study.outcome.is_binary), weighting)
        return DifferenceInDifferences(comparisons, learners, comparisons.cells(study.clusters.roles))

    return run_study(read, n_jobs, plan, DIDResult._of)


def _stratified(panel: Panel) -> Panel:
    """So that the folds spread each cohort."""
    cohorts = np.unique(panel.block[COHORT])
    data = panel.data.assign(lambda block: {STRATA: np.searchsorted(cohorts, block[COHORT])})
    return replace(panel, data=replace(data, levels={**data.levels, STRATA: tuple(cohorts)}))
