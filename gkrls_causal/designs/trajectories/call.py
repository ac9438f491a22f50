"""The arguments and the fit of `kbal_panel`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from gkrls_causal.annotations import Column, Columns, Factor, Label, Missing, Positions
from gkrls_causal.compute.rows import Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks.counts import outcome_profile
from gkrls_causal.crossfit.groups import (
    Levels,
    describe_factors,
    find_factors,
    varies_within,
    without_factors,
)
from gkrls_causal.crossfit.imputation import over_imputations
from gkrls_causal.designs.panel_study import check_panel, cluster_roles, describe_panel, warn_of_few_events
from gkrls_causal.designs.staggered.group_time import (
    count_used,
    describe_adoption,
    report_lost,
)
from gkrls_causal.designs.staggered.levels import describe_levels
from gkrls_causal.designs.staggered.result import (
    ESTIMAND,
    beyond_comparisons,
)
from gkrls_causal.designs.staggered.variance import GroupTimeTable
from gkrls_causal.designs.trajectories.cohort import Cohort, CohortWeights, TrajectoryOptions
from gkrls_causal.designs.trajectories.result import TrajectoryResult, pooled_features
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.effects import from_solution
from gkrls_causal.inference.influence import Clustering, clustering
from gkrls_causal.inputs.adoption import COHORT, NEVER, Adoption, read_adoption, require_never_treated
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import (
    check_choice,
    check_flag,
    check_integer,
    check_jobs,
    check_seed,
    counted,
)
from gkrls_causal.inputs.panels import TIME, UNIT, read_panel
from gkrls_causal.inputs.treatment import D
from gkrls_causal.results.summary import format_number
from gkrls_causal.results.warned import keeps_warnings


@documented
@keeps_warnings
def kbal_panel(
    y: Column,
    d: Column | None = None,
    X: Columns | None = None,
    *,
    unit: Factor,
    time: Column,
    demean: bool = True,
    adjust: bool = True,
    kernel: Literal["gaussian", "linear"] = "gaussian",
    adoption: Column | None = None,
    event_time: Literal["periods", "elapsed"] = "periods",
    anticipation: int = 0,
    cluster: Columns | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    as_is: Positions | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> TrajectoryResult:
    """Trajectory balancing: weight the never-treated units until their past looks like each cohort's.

    The weights balance a kernel of the outcomes before treatment and the covariates. The estimate is the mean
    effect over the rows under treatment. One treated unit is enough: its test then counts placebos.

    Parameters
    ----------
    y : array-like or str
        The outcome, with a row for each unit and period. For balancing only, gaps before treatment are
        interpolated.
    $panel_d
    X : table or list of str, optional
        Further covariates to balance, at their last values before treatment. None means none.
    $panel_unit $panel_time
    demean : bool
        Take out each unit's mean before treatment, so that levels may differ, as in a difference of
        differences. False balances the levels too, as a synthetic control does.
    adjust : bool
        Take off the bias that an outcome model predicts from the imbalance left. False uses only the weights.
    kernel : {"gaussian", "linear"}
        Balance means and smooth functions, or means only.
    $panel_adoption $panel_event_time $panel_anticipation
    cluster : array-like, str, or two of either, optional
        Clusters of whole units; by default the units.
    sample_weight : array-like or str, optional
        Sampling weights. For balancing, a unit has its last one before treatment.
    $treated $panel_data $panel_missing $as_is
    random_state : int or None
        The seed of the kernel's sketch, and of the choice of placebos if there are over 100.
    $n_jobs

    Returns
    -------
    TrajectoryResult

    Examples
    --------
    >>> import causaldata
    >>> from gkrls_causal import kbal_panel
    >>> states = causaldata.texas.load_pandas().data.eval("built = statefip == 48 and year >= 1993")
    >>> result = kbal_panel("bmprison", "built", unit="statefip", time="year", data=states)
    >>> len(result.weights), len(result.placebos())
    (50, 50)
    """
    is_linear = check_choice("kernel", kernel, ("gaussian", "linear")) == "linear"
    demean, adjust = check_flag("demean", demean), check_flag("adjust", adjust)
    anticipation = check_integer("anticipation", anticipation, least=0)
    with threads(check_jobs(n_jobs)):
        ids = {UNIT: unit, TIME: time}
        panel = read_panel(
            y, d, X, ids, cluster, sample_weight, data, missing, as_is=as_is, adoption=adoption
        )
        adopted = read_adoption(panel, treated, anticipation, event_time)
        panel = adopted.panel
        require_never_treated(adopted, "Drop the periods from then on, or use dml_did.")
        outcome_profile(panel.data, Y)
        check_panel(panel)
        warn_of_few_events(panel)
        clusters = clustering(panel.data.rows, cluster_roles(panel))
        coarser = clusters.roles[int(np.argmin(clusters.counts))]
        options = TrajectoryOptions(demean, adjust, is_linear, coarser, seed := check_seed(random_state))

        def fit(rows: Dataset, _: object) -> TrajectoryResult:
            rows, factors = _with_factors(rows, clusters.roles)
            own = replace(adopted, panel=replace(panel, data=rows))
            return _fit(own, replace(options, factors=factors), clusters)

        groups = [*dict.fromkeys([coarser, UNIT, TIME])]
        result, fits = over_imputations(fit, panel.data, [Y, D], groups, seed)
        return replace(result, _others=fits[1:], _given=panel.data, _n_jobs=n_jobs)._ranked()


def _with_factors(data: Dataset, clusters: Sequence[Role]) -> tuple[Dataset, list[Levels]]:
    """The factors of many levels, or within the clusters, in which some levels have both arms."""

    def matters(rows: Dataset, factor: Levels) -> bool:
        is_hard = factor.is_hard or factor.n_levels >= thresholds.FEW
        return is_hard and varies_within(rows.rows.collect(), D, [factor.role, TIME])

    data, factors = find_factors(data, clusters, matters)
    factors.sort(key=lambda x: -x.n_levels)
    return replace(data, notes=(*data.notes, describe_factors(factors))) if factors else data, factors


def _fit(adoption: Adoption, options: TrajectoryOptions, clusters: Clustering) -> TrajectoryResult:
    panel = adoption.panel
    starts = np.unique(panel.block[COHORT][adoption.rows])
    cohorts = [Cohort(adoption, start, options) for start in starts[starts < NEVER].tolist()]
    matched = [CohortWeights(x) for x in cohorts if x.later]
    offsets = np.cumsum([0, *(len(each.cohort.units) for each in matched)])
    cells = [x.measure(*cell, at) for x, at in zip(matched, offsets, strict=False) for cell in x.cohort.cells]
    report_lost(adoption, [each.cell for each in cells], clusters.roles)
    table = GroupTimeTable(cells, panel.block, clusters)
    solution, bias = table.solve([np.flatnonzero(table.is_treated)]), table.overall @ table.biases
    done = "was taken off, and which " if options.adjust else ""
    left = (
        f"The imbalance left predicts a bias of {format_number(bias)}, which {done}the standard error allows "
        "for."
    )
    if abs(bias) > thresholds.LARGE_BIAS * np.sqrt(solution.covariance[0, 0]):
        message = (
            f"Overlap is poor: no weights make the never treated look like the treated. {left} Read "
            "balance() and plot the paths. A logarithm or a rate may make the units more alike."
        )
        warn("remaining_bias", message, OverlapWarning, bias=bias)
    elif names := without_factors(panel.data, options.factors).schema.names:
        used = [each.cohort for each in matched]
        if causes := beyond_comparisons(only(pooled_features(used, used, table), names), None):
            message = f"Overlap is poor: {causes[0]}, so no weights can balance that covariate."
            warn("poor_overlap", f"{message} Read balance().", OverlapWarning)
    n_obs = count_used([each.cell for each in cells], panel.data.n)
    findings = [
        *_describe(matched, n_obs),
        *describe_levels(table, options.factors),
        note("Intervals", "remaining_bias", left, bias=bias),
        clusters.note,
    ]
    refit = partial(_fit, options=options, clusters=clusters)
    make = partial(
        TrajectoryResult, n_obs=n_obs, _matched=matched, _table=table, _given=panel.data, _refit=refit
    )
    title = f"Trajectory balancing: {panel.data.titles[Y]}"
    return from_solution(make, solution, [panel.data.titles[D]], title, findings)


def _describe(matched: list[CohortWeights], n_obs: int) -> Iterator[Finding]:
    adoption, options = matched[0].cohort.adoption, matched[0].cohort.options
    data = adoption.panel.data
    yield note("Estimand", "estimand", ESTIMAND)
    rows = f"{n_obs:,}, with sampling weights." if data.weighted else f"{n_obs:,}."
    yield note("Rows", "rows", rows, n=n_obs, weighted=data.weighted)
    yield from (*describe_panel(adoption.panel), *describe_adoption(adoption, True), *data.notes)
    what = "the covariates and the earlier outcomes" if data.schema.names else "the earlier outcomes"
    what += ", less each unit's mean" if options.demean else ""
    kernel = "the means" if options.is_linear else "a kernel"
    yield note("Method", "kernel_balancing", f"Weights balance {kernel} of {what}.")
    if count := max(each.cohort.n_filled for each in matched):
        filled = f"For balancing, a cohort had up to {counted(count, 'missing outcome')} interpolated."
        yield note("Method", "interpolated_outcomes", filled, n=count)
