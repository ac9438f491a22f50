"""Average effects of a treatment with two or more arms, by doubly robust scores."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.rows import MemoryRows
from gkrls_causal.compute.threads import threads
from gkrls_causal.dml.analysis import export
from gkrls_causal.dml.arms.doubly_robust import RATIO, DoublyRobust, divisors
from gkrls_causal.dml.arms.means import with_arm_means
from gkrls_causal.dml.arms.propensity import Known, report_overlap, with_propensity
from gkrls_causal.dml.arms.trimming import Bounds, check_trim
from gkrls_causal.dml.effects import Effects, RatioEstimates, effects, estimate_fields
from gkrls_causal.dml.folds import FOLD, Split
from gkrls_causal.dml.result import DMLResult, pooled_fields
from gkrls_causal.dml.scores import Repeat, pool, run_repeats
from gkrls_causal.dml.solver.score import Solution, median_rule
from gkrls_causal.dml.solver.solve import solve
from gkrls_causal.dml.study import Study, read_study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice, check_flag, check_jobs
from gkrls_causal.inputs.treatment import D
from gkrls_causal.kbal.pairing import Ratios, outcome_kernel_weights, pairing_df, residual_weights
from gkrls_causal.learners import choice as learners
from gkrls_causal.models.estimators import GKRLS
from gkrls_causal.results.warned import keeps_warnings

ESTIMANDS = {
    "ate": "average treatment effect (ATE)",
    "att": "average effect on the treated (ATT)",
    "atc": "average effect on the controls (ATC)",
    "overlap": "overlap-weighted average effect",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ATEResult(DMLResult):
    """The result of `dml_ate`: each arm's contrast with the control.

    Attributes
    ----------
    n_trimmed : int
        The rows whose propensity was clipped, or that were dropped for it; the median over the repeats.
    """

    n_trimmed: int

    @keeps_warnings
    def arm_means(self) -> Effects:
        """The target population's mean outcome under each arm, the control first."""
        labels = [str(label) for label in self._repeats[0].scores.arms.labels]
        with threads(self._study.n_jobs):
            solution = pool(self._repeats, DoublyRobust.arm_score, self._study.clusters)
        title = f"Mean of {self._study.data.titles[Y]} under each arm"
        return effects(self._capped(solution), labels, title, self._design_notes)

    @keeps_warnings
    def risk_ratio(self) -> RatioEstimates:
        """Each arm's mean over the control's, for an outcome that is binary, or at least never negative."""
        study = self._study
        if not study.outcome.is_nonnegative:
            raise InputError(
                "y has negative values, so a ratio of its means has no meaning. See arm_means()."
            )
        with threads(study.n_jobs):
            logs = median_rule([_log_ratios(study, each) for each in self._repeats])
        ratios = replace(logs.transform(np.exp(logs.values), np.diag(np.exp(logs.values))), df=self._dfs)
        name = "Risk ratio" if study.outcome.is_binary else "Ratio of means"
        tests = "Tests are against a ratio of 1; tests and intervals use the log scale."
        return RatioEstimates(
            **estimate_fields(ratios, [tests, *self._design_notes[1:]]),
            terms=self.terms,
            title=f"{name} of {study.data.titles[Y]}",
        )

    def balance(self) -> BalanceTable:
        """Balance under the weights that the first repeat puts on each arm's residuals."""
        split, scores, *_ = self._repeats[0]
        with threads(self._study.n_jobs):
            return balance_table(
                split.data,
                lambda block: block[D],
                lambda block: scores.weights(block)[1],
                labels=scores.arms.labels,
                target=scores.tilt
                if scores.estimand == "overlap" or (scores.drop and self.n_trimmed)
                else scores.population,
                notes=[f"The weights are {'kernel balancing' if scores.balanced else 'propensity'} weights."],
            )

    def to_doubleml(self) -> Any:
        """A fitted `doubleml.DoubleMLIRM`, or `DoubleMLAPOS` for several arms, on the same predictions."""
        return export.interactive(self._study, self._repeats)


def _log_ratios(study: Study, repeat: Repeat) -> Solution:
    means = solve(repeat.split.data.rows, repeat.scores.arm_score, study.clusters)
    if means.values.min() <= 0:
        raise InputError(
            f"An arm's mean is estimated at {means.values.min():.3g}, so there is no ratio. Events are too "
            "rare in it: report the difference."
        )
    contrasts = np.column_stack([-np.ones(len(means.values) - 1), np.eye(len(means.values) - 1)])
    return means.transform(contrasts @ np.log(means.values), contrasts / means.values)


@keeps_warnings
def dml_ate(
    y: Any,
    d: Any,
    X: Any = None,
    *,
    estimand: str = "ate",
    learner: Any = None,
    treatment_learner: Any = None,
    propensity: Any = None,
    trim: float | None = None,
    trim_rule: str = "clip",
    normalize: bool = False,
    balancing: str = "propensity",
    balance_on: str = "covariates",
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Any = None,
    cluster: Any = None,
    split_clusters: bool = False,
    vcov: str = "auto",
    strata: Any = None,
    sample_weight: Any = None,
    treated: Any = None,
    control: Any = None,
    data: Any = None,
    missing: str = "raise",
    share_tuning: bool = False,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> ATEResult:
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
        The arm that the others are compared with; among three or more, the first in sorted order by default.
    n_folds, n_repeats, folds, cluster, split_clusters, strata, sample_weight, treated, data, missing
        As in `dml_plr`.
    vcov, share_tuning, random_state, n_jobs
        As in `dml_plr`.

    Returns
    -------
    ATEResult
    """
    check_choice("estimand", estimand, ESTIMANDS)
    trim = check_trim(trim)
    drop = check_choice("trim_rule", trim_rule, ("clip", "drop")) == "drop"
    learners.check_learner(learner, "learner")
    learners.check_learner(treatment_learner, "treatment_learner")
    unused = {"propensity": propensity, "treatment_learner": treatment_learner, "trim_rule": drop or None}
    unused["normalize"] = check_flag("normalize", normalize) or None
    balanced = _check_balancing(balancing, balance_on, estimand, learner, unused)
    known, columns = Known.read(propensity, treatment_learner)
    with threads(check_jobs(n_jobs)):
        study = read_study(
            y, d, X, kind="arms", learners=[learner, treatment_learner], numbers=columns, data=data,
            cluster=cluster, strata=strata, folds=folds, sample_weight=sample_weight, treated=treated,
            control=control, missing=missing, n_folds=n_folds, n_repeats=n_repeats,
            split_clusters=split_clusters, share_tuning=share_tuning, random_state=random_state,
            vcov=vcov, n_jobs=n_jobs,
        )  # fmt: skip
        assert study.arms is not None
        size, population = len(study.arms), _population(study, estimand, treated)
        bounds = Bounds.choose(study, trim, divisors(size, estimand, population), bool(known) and not drop)
        scores = DoublyRobust(study.arms, bounds, estimand, population, drop, balanced)
        for_y = learners.outcome_learner(learner, study.outcome.is_binary)
        if balanced:
            require_memory_rows(study.data, 'balancing="kbal"', 'Use balancing="propensity".')
            return _balance(for_y, scores, balance_on == "outcome", study)
        for_d = None if known else learners.propensity_learner(treatment_learner, for_y)
        study = known.attach(study) if known else study
        return _weight(for_y, for_d, scores, normalize, study)


def _check_balancing(
    balancing: str, balance_on: str, estimand: str, learner: Any, unused: dict[str, Any]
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
    if in_outcome and not (learner is None or isinstance(learner, GKRLS)):
        raise InputError(f'balance_on="outcome" needs a gkrls learner; got {type(learner).__name__}.')
    return True


def _population(study: Study, estimand: str, treated: Any) -> int | None:
    assert study.arms is not None
    if estimand != "att":
        return 0 if estimand == "atc" else None
    if treated is None and len(study.arms) > 2:
        raise InputError(
            f'estimand="att" with {len(study.arms)} arms needs treated=, the arm to average over.'
        )
    return 1 if treated is None else study.arms.code(treated, "treated")


def _weight(for_y: Any, for_d: Any, scores: DoublyRobust, normalize: bool, study: Study) -> ATEResult:
    with threads(study.n_jobs):
        repeats = run_repeats(study, partial(_weighted_repeat, for_y, for_d, scores, normalize))
    notes = [
        learners.describe(outcome=for_y, propensity=for_d),
        *(["The propensities are known."] if for_d is None else []),
        *(["Weights are normalised within each arm."] if normalize else []),
    ]
    return ATEResult(
        **ate_fields(study, repeats, notes), _estimator=partial(_weight, for_y, for_d, scores, normalize)
    )


def _weighted_repeat(
    for_y: Any, for_d: Any, scores: DoublyRobust, normalize: bool, study: Study, split: Split
) -> Repeat:
    split, _ = with_arm_means(study, with_propensity(study, split, for_d), for_y)
    scores = scores.tallied(split.data.rows, normalize)
    return Repeat(split, scores, solve(split.data.rows, scores.score, study.clusters))


def balanced_effect(study: Study, learner: Any, estimand: str, ratios: Ratios | None) -> ATEResult:
    """The doubly robust effect under given balancing weights; None finds them in the outcome's kernel."""
    assert study.arms is not None
    population = _population(study, estimand, None)
    scores = DoublyRobust(study.arms, Bounds.none(len(study.arms)), estimand, population, balanced=True)
    for_y = learners.outcome_learner(learners.check_learner(learner, "learner"), study.outcome.is_binary)
    return _balance(for_y, scores, ratios is None, study, ratios)


def _balance(
    for_y: Any, scores: DoublyRobust, in_outcome: bool, study: Study, ratios: Ratios | None = None
) -> ATEResult:
    with threads(study.n_jobs):
        if ratios is None and not in_outcome:
            arm, labels = study.data.rows.collect([D])[D], scores.arms.labels
            ratios = residual_weights(
                study.data, arm, labels=labels, target=scores.population, seed=study.seed
            )
        repeats = run_repeats(study, partial(_balanced_repeat, for_y, scores, ratios))
    most_df = pairing_df(repeats[0].split.data, RATIO, study.clusters.roles)
    fields = ate_fields(study, repeats, [learners.describe(outcome=for_y)], most_df)
    return ATEResult(**fields, _estimator=partial(_balance, for_y, scores, in_outcome))


def _balanced_repeat(
    for_y: Any, scores: DoublyRobust, ratios: Ratios | None, study: Study, split: Split
) -> Repeat:
    split, models = with_arm_means(study, split, for_y)
    block = split.data.rows.collect()
    if ratios is None:
        ratios = outcome_kernel_weights(
            split.data,
            block[D],
            block[FOLD],
            lambda fold, arm, rows: models[fold][arm].features(rows),
            labels=scores.arms.labels,
            target=scores.population,
        )
    data = replace(split.data, rows=MemoryRows(block | {RATIO: ratios.values}))
    solution = solve(data.rows, scores.score, study.clusters)
    return Repeat(replace(split, data=data), scores, solution, tuple(ratios.notes))


def ate_fields(
    study: Study, repeats: tuple[Repeat, ...], notes: list[str], most_df: float = np.inf
) -> dict[str, Any]:
    """The fields of an `ATEResult`. This is also where poor overlap is warned of."""
    scores: DoublyRobust = repeats[0].scores
    n_trimmed, trimming = report_overlap(study, repeats)
    name = ESTIMANDS[scores.estimand]
    whose = (
        ""
        if scores.population is None
        else f", among rows with {scores.arms.title} = {scores.arms.labels[scores.population]!r}"
    )
    estimand = f"Estimand: the {name}{whose}{', as a risk difference' * study.outcome.is_binary}."
    return pooled_fields(study, repeats, scores.arms.terms, [estimand, *trimming, *notes], most_df) | {
        "title": f"DML {name}: {study.data.titles[Y]}",
        "n_obs": study.data.n - n_trimmed * scores.drop,
        "n_trimmed": n_trimmed,
    }
