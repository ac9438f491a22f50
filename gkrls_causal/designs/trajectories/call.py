"""The arguments of `kbal_panel`, and its fit."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from gkrls_causal.annotations import Column, Columns, Label, Missing
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks.counts import outcome_profile
from gkrls_causal.designs.panel_study import check_panel, describe_panel, panel_clustering, warn_of_few_events
from gkrls_causal.designs.staggered.balance import beyond_comparisons
from gkrls_causal.designs.staggered.cells import count_used, describe_adoption, report_lost
from gkrls_causal.designs.staggered.result import ESTIMAND
from gkrls_causal.designs.staggered.variance import CellTable
from gkrls_causal.designs.trajectories.cohort import Cohort, Matched, Recipe
from gkrls_causal.designs.trajectories.result import TrajectoryResult, pooled_features
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings.records import merged, warn
from gkrls_causal.inference.effects import from_solution
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inputs.adoption import COHORT, NEVER, Adoption, read_adoption, require_never_treated
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Y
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

# In standard errors that allow for it. It is then as large as the sampling error.
_MOST_BIAS = 0.75


@keeps_warnings
def kbal_panel(
    y: Column,
    d: Column,
    X: Columns | None = None,
    *,
    unit: Column,
    time: Column,
    demean: bool = True,
    kernel: Literal["gaussian", "linear"] = "gaussian",
    anticipation: int = 0,
    cluster: Columns | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> TrajectoryResult:
    """Trajectory balancing: weight the never-treated units until their past looks like each cohort's.

    The weights balance a kernel of the outcomes before treatment and the covariates. The estimate is the mean
    effect over the rows under treatment. One treated unit is enough: its variance then comes from placebos.

    Parameters
    ----------
    y : array-like or str
        The outcome, with a row for each unit and period. For balancing only, gaps before treatment are
        interpolated.
    d : array-like or str
        1 in the rows under treatment, and 0 in the rest. Once on, it must stay on.
    X : table or list of str, optional
        Further covariates to balance, at their last values before treatment. None means none.
    unit : array-like or str
        Each row's unit. Units that are treated from the start are left out, with a warning.
    time : array-like or str
        Each row's period: numbers, dates, pandas periods or an ordered category. There may be gaps.
    demean : bool
        Take out each unit's mean before treatment, so that levels may differ, as in a difference of
        differences. False balances the levels too, as a synthetic control does.
    kernel : {"gaussian", "linear"}
        Balance means and smooth functions, or means only.
    anticipation : int
        The number of the data's periods before adoption in which there may already be an effect.
    cluster : array-like, str, or two of either, optional
        Clusters of whole units; by default the units.
    sample_weight : array-like or str, optional
        Sampling weights. For balancing, a unit has its last one before treatment.
    treated : optional
        The value of `d` that is treatment, unless its values are 0 and 1.
    data : table, optional
        Where arguments that are given by name are found. `unit` and `time` may be levels of its index.
    missing : {"raise", "drop", "impute"}
        What to do about missing values. Only covariates are imputed. A dropped row still dates adoption.
    random_state : int or None
        The seed of the kernel's sketch, and of the choice of placebos if there are over 100.
    n_jobs : int, optional
        The number of threads. It never changes the result.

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
    demean, anticipation = check_flag("demean", demean), check_integer("anticipation", anticipation, least=0)
    with threads(check_jobs(n_jobs)):
        ids = {UNIT: unit, TIME: time}
        panel = read_panel(
            y, d, X, ids, cluster=cluster, sample_weight=sample_weight, data=data, missing=missing
        )
        adoption = read_adoption(panel, treated, anticipation)
        panel = adoption.panel
        require_never_treated(adoption, "Drop the periods from then on, or use dml_did.")
        outcome_profile(panel.data, Y)
        check_panel(panel)
        warn_of_few_events(panel)
        clusters = panel_clustering(panel)
        coarser = clusters.roles[int(np.argmin(clusters.counts))]
        return _fit(adoption, Recipe(demean, is_linear, coarser, check_seed(random_state)), clusters)


def _fit(adoption: Adoption, recipe: Recipe, clusters: Clustering) -> TrajectoryResult:
    panel = adoption.panel
    starts = np.unique(panel.block[COHORT])
    cohorts = [Cohort(adoption, start, recipe) for start in starts[starts < NEVER].tolist()]
    matched = [Matched(x) for x in cohorts if any(period >= x.start for period in x.periods)]
    offsets = np.cumsum([0, *(len(each.cohort.units) for each in matched)])
    cells = [
        x.measure(t, offset) for x, offset in zip(matched, offsets, strict=False) for t in x.cohort.periods
    ]
    lost = report_lost(adoption, [each.cell for each in cells], clusters.roles)
    table = CellTable(cells, panel.block, clusters)
    under = np.array([table.periods >= table.cohorts])
    solution, bias = table.solve(under), float(table.means(under)[0] @ [each.bias for each in cells])
    left = f"The imbalance left predicts a bias of {format_number(bias)}, which the interval allows for."
    if abs(bias) > _MOST_BIAS * np.sqrt(solution.covariance[0, 0]):
        warn(
            "untyped",
            f"Overlap is poor: no weights make the never treated look like the treated. {left} Read "
            "balance() and plot the paths. A logarithm or a rate may make the units more alike.",
            OverlapWarning,
        )
    elif names := panel.data.schema.names:
        used = [each.cohort for each in matched]
        if findings := beyond_comparisons(only(pooled_features(used, used, table), names), None):
            warn(
                "untyped",
                f"Overlap is poor: {findings[0]}, so no weights can balance that covariate. Read balance().",
                OverlapWarning,
            )
    notes = [ESTIMAND, *describe_adoption(adoption, True), *lost, *_describe(matched, recipe), left]
    notes += [
        describe_panel(panel),
        *["Rows have sampling weights."] * panel.data.weighted,
        clusters.note,
        *panel.data.notes,
    ]
    n_obs = count_used([each.cell for each in cells], panel.data.n)
    make = partial(TrajectoryResult, n_obs=n_obs, _matched=matched, _table=table)
    title = f"Trajectory balancing: {panel.data.titles[Y]}"
    result = from_solution(make, solution, [panel.data.titles[D]], title, notes)
    if len(matched) > 1 or matched[0].cohort.is_treated.sum() > 1:
        return result
    placebos = result.placebos().estimate.dropna()
    n_larger = np.sum(placebos.abs() >= abs(result.values[0]))
    rank = f"Of {len(placebos):,} placebos, {counted(n_larger, 'shows', 'show')} as large an effect."
    return replace(result, findings=merged(result.findings, [rank]))


def _describe(matched: list[Matched], recipe: Recipe) -> list[str]:
    what = "outcomes before treatment" + ", less each unit's mean," * recipe.demean
    covariates = " and the covariates" * bool(matched[0].cohort.adoption.panel.data.schema.names)
    kernel = "the means" if recipe.is_linear else "a kernel"
    n_filled = max(each.cohort.n_filled for each in matched)
    filled = f"For balancing, a cohort had up to {counted(n_filled, 'missing outcome')} interpolated."
    return [
        f"Weights balance {kernel} of the {what}{covariates}".rstrip(",") + ".",
        *[filled] * bool(n_filled),
    ]
