"""Partially linear regression: y = d' theta + g(X) + noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from gkrls_causal.analyses import export
from gkrls_causal.analyses.result import DMLResult
from gkrls_causal.analyses.subsets import in_subset
from gkrls_causal.annotations import Column, Columns, Estimator, Factors, Label, Missing, Positions
from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.table import BalanceTable, correlation_table
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.checks.determined import refuse_if_determined, refuse_threshold, warn_if_determined
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import TreatmentIndex
from gkrls_causal.crossfit.nuisances import CrossFitter, Mean, Nuisance, PartiallyLinearMean
from gkrls_causal.crossfit.options import Call, Options, Vcov
from gkrls_causal.crossfit.result import term_position
from gkrls_causal.crossfit.scores import ModelWeights, Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.outcomes import OutcomesResult, run_each
from gkrls_causal.designs.partialling import FITTED, PartiallingOut, residual_balance
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.scores import Root
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import as_learner, optional_learner
from gkrls_causal.learners.kernel import as_paired
from gkrls_causal.weights.balancing import ResidualBalancing
from gkrls_causal.weights.levels import WithinMeans, learnable
from gkrls_causal.weights.options import check_balancing, is_paired
from gkrls_causal.weights.paired import PairedResiduals


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PLRResult(DMLResult[PartiallingOut]):
    """The result of `dml_plr`.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_plr
    >>> result = dml_plr(y, d, X, balancing="kbal")
    >>> print(np.round(result.conf_int(), 1))
    [1.8 2.2]
    """

    def effect(self, *, estimand: None = None, subset: Column | None = None) -> "PLRResult":
        """The effect in a subset of the rows, from the predictions that were learned on all of them.

        Parameters
        ----------
        estimand : None
            A partially linear model has only its own estimand. For the others, use `dml_ate`.
        subset : array-like of bool, or str, optional
            True for each row of the input to average over, or the name of a covariate of zeros and ones. It
            must be fixed before treatment, and be a function of the covariates.

        Returns
        -------
        PLRResult
        """
        if estimand is not None:
            raise InputError(
                f"estimand={estimand!r} needs a model of the outcome in each arm, and dml_plr fits none. "
                "Use dml_ate."
            )
        return self if subset is None else self._refitted(partial(in_subset, self._fit, subset))

    @documented
    def balance(self, *, term: str | int | None = None) -> BalanceTable:
        """Balance under the weights that residualising implies, in the first repeat.

        For a binary treatment a treated row weighs 1 - e and a control e. For a continuous one, the table
        gives each covariate's correlation with the treatment, and with its residual.

        Parameters
        ----------
        $term
        """
        split, scores = self._repeats[0].split, self._repeats[0].scores
        position = term_position(self, term)
        with threads(self._study.n_jobs):
            role, weight = self._study.treatments[position], partial(scores.weight, term=position)
            if self._study.arms is None:
                return correlation_table(split.data, lambda block: block[role], weight)
            return residual_balance(self._study, split, lambda block: block[role] - weight(block))

    def to_doubleml(self) -> Any:
        """A fitted `doubleml.DoubleMLPLR`, on the same folds and out-of-fold predictions."""
        return export.partially_linear(self._study, self._repeats)


@dataclass(frozen=True)
class _Together:
    """One learner's predictions of the outcome and the treatments, which may then share a fit."""

    learners: Mapping[str, Learner]

    def cross_fit(self, study: Study, split: Split) -> Split:
        fitter = CrossFitter(self.learners["outcome"], study.share_tuning)
        return fitter.out_of_fold(split, [Y, *study.treatments], FITTED)


@dataclass(frozen=True)
class _SideBySide:
    """Predictions that were made apart, as `FITTED`."""

    roles: Sequence[Role]
    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        roles = self.roles
        split = replace(split, models={**split.models, FITTED: split.models[roles[0]]})
        return split.assign(lambda block: {FITTED: np.hstack([block[x] for x in roles])})


def _fitted(role: Role) -> Role:
    return Role(f"fitted {role.name}")


def _treatments(roles: Sequence[Role], block: Block) -> Matrix:
    return np.column_stack([block[role] for role in roles])


def _nuisances(study: Study, for_y: Learner, for_d: Mapping[str, Learner], pairs: bool) -> list[Nuisance]:
    if not pairs and all(each is for_y for each in for_d.values()):
        return [_Together({"outcome": for_y, **for_d})]
    into = {role: _fitted(role) for role in (Y, *study.treatments)}
    causes = {role: into[role] for role in study.treatments}
    means: list[Nuisance] = [
        Mean(name, role, x, into[role]) for (name, x), role in zip(for_d.items(), causes, strict=True)
    ]
    if pairs:
        targets = partial(_treatments, study.treatments)
        means.append(TreatmentIndex(list(causes.values()), targets, study.shares_tuning(for_y)))
    outcome: Nuisance = Mean("outcome", Y, for_y, into[Y])
    if for_y.policy.add_terms and not study.outcome.is_binary:
        outcome = PartiallyLinearMean("outcome", Y, for_y, into[Y], causes)
    return [*means, outcome, _SideBySide(list(into.values()))]


@dataclass(frozen=True)
class PartiallyLinear(CausalDesign[PartiallingOut]):
    fitted: Sequence[Nuisance]
    plain: PartiallingOut
    variances: Vector

    @classmethod
    def plan(
        cls, for_y: Learner, given: Learner | None, balance_on: str | None, pairs: bool, study: Study
    ) -> "PartiallyLinear":
        profiles = [study.profile(role) for role in study.treatments]
        for_y, all_binary = for_y.for_target(study.outcome.is_binary), all(x.is_binary for x in profiles)
        names = tuple(study.data.titles[role] for role in study.treatments)
        if len(set(names)) < len(names):
            raise InputError(f"d names a treatment twice: {max(names, key=names.count)!r}.")
        for_d = {
            f"treatment {name}" if len(names) > 1 else "treatment": given.for_target(all_binary)
            if given
            else for_y.for_mean(x.is_binary if for_y.policy.family_by_target else all_binary)
            for name, x in zip(names, profiles, strict=True)
        }
        scores = PartiallingOut(study.treatments, names)
        if balance_on and learnable(study):
            require_memory_rows(study.data, 'balancing="kbal"', "Leave it out.")
            weights = ResidualBalancing(
                residuals=scores.of_treatments,
                clusters=study.clusters.roles,
                seed=study.seed,
                kernel_of=FITTED if balance_on == "outcome" else None,
            )
            scores = replace(scores, weighting=weights)
        if pairs := pairs and bool(study.data.schema.names):
            if study.arms is not None:
                refuse_threshold(study.data, study.arms, study.clusters.roles)
            # Within levels, least squares balances the residuals instead.
            if not study.groups:
                scores = replace(scores, weighting=PairedResiduals(scores.residuals, _fitted(Y)))
        columns, variances = {FITTED: [Y, *study.treatments]}, np.array([x.variance for x in profiles])
        if study.groups and not study.groups.are_learned:
            by_target = dict(zip(study.treatments, for_d.items(), strict=True)) | {Y: ("outcome", for_y)}
            paired = study.treatments if pairs else ()
            return cls([WithinMeans.learning(study, columns, by_target, paired)], scores, variances)
        rest = [WithinMeans(columns)] if study.groups else []
        return cls([*_nuisances(study, for_y, for_d, pairs), *rest], scores, variances)

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [*self.fitted, self.plain.weights]

    def scores(self, study: Study, split: Split) -> PartiallingOut:
        rows, scores = split.data.rows, self.plain

        def mean_slope(scores: PartiallingOut) -> Matrix:
            slope = -rows.sum(lambda block: scores.score(block).sums(block[WEIGHT])[0]) / rows.n
            for name, left in zip(scores.names, np.diag(slope) / self.variances, strict=True):
                refuse_if_determined(name, left)
            return slope

        products = mean_slope(replace(scores, weighting=ModelWeights()))
        slopes = mean_slope(scores) if scores.weights.is_balanced else None
        return replace(scores, products=products, slopes=slopes, theta=Root.find(rows, scores.score).theta)

    def report(self, study: Study, repeats: Sequence[Repeat[PartiallingOut]]) -> Report:
        slopes = [x.scores.products if x.scores.slopes is None else x.scores.slopes for x in repeats]
        left = np.median([np.diag(np.asarray(each)) for each in slopes], axis=0) / self.variances
        for role, share in zip(study.treatments, left, strict=True):
            warn_if_determined(study.data, role, share)
        return Report(
            title=f"DML partially linear regression of {study.outcome_name}",
            terms=self.plain.names,
            estimand="The partially linear coefficient; if effects vary, their mean weighted by the "
            "treatment's variance given the covariates.",
        )


@documented
def dml_plr(
    y: Columns,
    d: Columns,
    X: Columns | None = None,
    *,
    fixed_effects: Factors | None = None,
    learner: Estimator | None = None,
    treatment_learner: Estimator | None = None,
    balancing: Literal["auto", "propensity", "kbal"] = "auto",
    balance_on: Literal["covariates", "outcome"] | None = None,
    n_folds: int = 5,
    n_repeats: int = 1,
    folds: Columns | None = None,
    cluster: Columns | None = None,
    split_clusters: bool = False,
    vcov: Vcov = "auto",
    strata: Column | None = None,
    survey_strata: Column | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: Columns | None = None,
    missing: Missing = "raise",
    as_is: Positions | None = None,
    share_tuning: bool | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> PLRResult | OutcomesResult:
    """The effect of one or several treatments in a partially linear model, by double machine learning.

    The outcome and the treatments are each predicted from `X` out of fold, and one residual is regressed on
    the others. If effects vary, this is their mean weighted by the treatment's variance given `X`.

    Parameters
    ----------
    y : array-like, str or list of str
        The outcome, or its name in `data`. Yes and No are read as 1 and 0. Several give an `OutcomesResult`.
    d : array-like, table, str or list of str
        The treatment, binary or continuous, or several numeric treatments.
    $X $fixed_effects $learner
    treatment_learner : estimator, optional
        Any scikit-learn estimator, to predict the treatments. By default `learner` serves them too.
    balancing : {"auto", "propensity", "kbal"}, default "auto"
        "auto" pairs the models: the outcome's gets a spline of the treatment's prediction, and the
        treatment's residual is moved to balance what it found. "propensity" uses that residual as it is, as
        "auto" does under a learner of your own. "kbal" moves it to balance a kernel, under any learner.
    balance_on : {"covariates", "outcome"}, optional
        With ``balancing="kbal"``, whether to balance a kernel of all the covariates, or the kernel that the
        outcome model learned. By default it is the outcome's, unless `learner` is not a gkrls model.
    $n_folds $n_repeats $folds $cluster $split_clusters $vcov $strata $sample_weight $treated $data $missing
    $survey_strata
    $as_is
    $share_tuning $random_state $n_jobs

    Returns
    -------
    PLRResult
        A coefficient for each treatment.

    See Also
    --------
    dml_ate : The plain average effect of a discrete treatment.
    dose_response : The whole curve of a continuous treatment.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_plr
    >>> result = dml_plr(y, d, X)
    >>> print(f"{result.estimate:.1f}, with standard error {result.std_error:.1f}")
    2.1, with standard error 0.1
    """
    for_y, for_d = as_learner(learner), optional_learner(treatment_learner, "treatment_learner")
    if balance_on is None:
        balance_on = "outcome" if balancing == "kbal" and for_y.kernel is not None else "covariates"
    kernel = check_balancing(balancing, balance_on, for_y)
    options = Options(
        n_folds=n_folds, n_repeats=n_repeats, folds=folds, cluster=cluster, split_clusters=split_clusters,
        vcov=vcov, strata=strata, sample_weight=sample_weight, data=data, missing=missing,
        share_tuning=share_tuning, random_state=random_state, n_jobs=n_jobs, as_is=as_is,
        survey_strata=survey_strata, fixed_effects=fixed_effects,
    )  # fmt: skip
    call = Call(X, (Y, y), (D, d), "any", [for_y, for_d], treated=treated)
    pairs = is_paired(balancing, for_y, for_d)
    plan = partial(PartiallyLinear.plan, as_paired(for_y, pairs), for_d, kernel, pairs)
    return run_each(call, options, plan, PLRResult._of)
