"""Weights for a binary treatment, and the effects that they estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from gkrls_causal.annotations import (
    Column,
    Columns,
    Estimator,
    Label,
    Missing,
    Objective,
    Positions,
    TableLike,
)
from gkrls_causal.compute.rows import MemoryRows, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.crossfit.checks import counts as checks
from gkrls_causal.crossfit.checks import leaks
from gkrls_causal.crossfit.driver import fit_study
from gkrls_causal.crossfit.groups import Assignment, Grouping
from gkrls_causal.crossfit.imputation import over_imputations
from gkrls_causal.crossfit.options import Options
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.crossfit.study import Study, plan_study
from gkrls_causal.designs.ate.design import AverageEffect, average_effect
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.arguments import by_column, cluster_columns, one_outcome
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import collected
from gkrls_causal.inputs.later import LaterColumns, beside
from gkrls_causal.inputs.options import check_choice, check_flag, check_integer, check_jobs, counted, listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import D, code_arms, treatment_inputs
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.kbal.inference import VCOVS, Request
from gkrls_causal.kbal.pairing import Balanced
from gkrls_causal.kbal.problem import (
    BASE_WEIGHT,
    CONSTRAINTS,
    BalancingProblem,
    check_recipe,
    picked,
    refuse_dask,
)
from gkrls_causal.kbal.weights import BalancingWeights, WeightedEffect
from gkrls_causal.kernels.gaussian import SKETCH_SIZE
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import as_learner
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.allowance import Allowance
from gkrls_causal.weights.arms import ESTIMANDS, Target
from gkrls_causal.weights.balancing import ArmBalancing, GivenBalancing

TARGET_ARMS = {"att": 1, "atc": 0, "ate": None}
_ESTIMAND_OF = {arm: name for name, arm in TARGET_ARMS.items()}


@documented
class KernelWeights(BalancingWeights):
    """The result of `kbal_weights`.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> weights = kbal_weights(X, d, estimand="ate")
    >>> weights.estimand, weights.converged, len(weights)
    ('ate', True, 400)
    """

    @property
    def estimand(self) -> str:
        """Whose average effect the weights estimate: "att", "atc" or "ate"."""
        return _ESTIMAND_OF[self._problem.target_arm]

    @documented
    @keeps_warnings
    def effect(
        self,
        y: Column,
        *,
        adjust: bool = True,
        learner: Estimator | None = None,
        cluster: Columns | None = None,
        vcov: Literal["estimated", "fixed", "bootstrap", "sandwich"] = "estimated",
        n_draws: int = 200,
        balance_on: Literal["covariates", "outcome"] = "covariates",
        n_folds: int = 5,
        n_repeats: int = 1,
        folds: Columns | None = None,
        data: Columns | None = None,
        missing: Missing | None = None,
        as_is: Positions | None = None,
    ) -> CausalResult:
        """The effect on an outcome: a difference of weighted means, corrected by a model of the outcome.

        Parameters
        ----------
        y : array-like or str
            The outcome, with one value for each row that `kbal_weights` was given.
        adjust : bool
            Whether a model of the outcome corrects for the imbalance that the weights leave. False gives the
            paper's plain weighted difference, whose interval does not allow for that imbalance.
        learner : estimator, optional
            An outcome model of your own. It is cross-fitted, and these weights go on its residuals.
            The result is then that of `dml_ate`. So is the default result if a factor has many levels or
            lies within the clusters, and rows are then compared within its levels.
        cluster : array-like or str, or a pair of them, optional
            Groups within which errors may be correlated.
        vcov : {"estimated", "fixed", "bootstrap", "sandwich"}
            Allow for the weights being estimated; or, without a learner, take them as fixed, as the paper
            does, or resample and balance again. "sandwich" is "estimated" without the allowances for few
            events and for error in the correction, and with two-way clusters' variances simply added; with a
            learner it is DoubleML's.
        n_draws : int
            The number of bootstrap draws.
        balance_on : {"covariates", "outcome"}
            With a gkrls learner, "outcome" sets these weights aside for others that balance the kernel which
            the outcome model learned from the other folds.
        $n_folds $n_repeats $folds
        data : DataFrame, optional
            Where named columns are found, if not in the table that `kbal_weights` was given.
        missing : {"raise", "drop"}, optional
            By default the rule that `kbal_weights` was given. After dropping rows, the rest are rebalanced.
        as_is : str or list of str, optional
            The outcome or the clusters, by name, if their suspicious values are meant as they are.

        Returns
        -------
        CausalResult
        """
        check_choice("vcov", vcov, VCOVS)
        n_draws = check_integer("n_draws", n_draws, least=20)
        in_outcome = check_choice("balance_on", balance_on, ("covariates", "outcome")) == "outcome"
        if learner is None and (in_outcome or folds is not None or (n_folds, n_repeats) != (5, 1)):
            raise InputError(
                "balance_on, folds, n_folds and n_repeats need a learner. Pass learner=gkrls(adaptive=True)."
            )
        if not check_flag("adjust", adjust) and learner is not None:
            raise InputError("adjust=False fits no model of the outcome. Leave it out, or the learner.")
        if learner is not None:
            self._check_learner(as_learner(learner), vcov, in_outcome)
        table = self._problem.source.with_table(data).table
        clusters, supplied = cluster_columns(cluster, table), by_column(Role("folds"), folds, table)
        with threads(self._problem.n_jobs):
            weights, observed = self._observe(
                {Y: one_outcome(Y, y, table)}, clusters | supplied, data, missing, as_is
            )
            joined = beside(weights._problem.data, observed)
            leaks.refuse_leaks(joined, [Y])
            warn_of_wild_values(observed, [Y])
            grouped, grouping = joined, Grouping()
            # Smooth functions of a kernel cannot balance many levels, so least squares has to remove them.
            if adjust and vcov in ("estimated", "sandwich"):
                grouped, grouping = Assignment(
                    [D], weights._problem.arms, [Y], list(clusters), as_learner(learner), is_linear=False,
                    split_clusters=False, has_folds=bool(supplied),
                ).plan(joined)  # fmt: skip
            if learner is None and grouping.groups is None:
                request = Request(Y, {1: 1, 0: -1}, adjust, vcov, n_draws)
                return weights._difference(joined, list(clusters), request)
            problem = weights._problem
            options = Options(
                vcov="sandwich" if vcov == "sandwich" else "auto",
                n_folds=n_folds,
                n_repeats=n_repeats,
                random_state=problem.recipe.seed,
                n_jobs=problem.n_jobs,
            )
            study = plan_study(
                grouped, Y, [D], problem.arms, list(clusters), list(supplied), options, grouping=grouping
            )
            study = replace(study, index=problem.source.index)
            return weights._cross_fitted(study, as_learner(learner), in_outcome)

    def _difference(self, data: Dataset, clusters: Sequence[Role], request: Request) -> WeightedEffect:
        """The difference of the weighted means, with any correction by the default outcome model."""
        checks.outcome_profile(data, Y)
        title = f"Kernel balancing, {ESTIMANDS[self.estimand]}: {data.titles[Y]}"

        def fit(rows: Dataset, shared: SharedFits | None) -> WeightedEffect:
            return self._for(rows)._result(rows, clusters, request, self._problem.arms.terms, title, shared)

        return over_imputations(fit, data, [Y, D], clusters, self._problem.recipe.seed)[0]

    def _cross_fitted(self, study: Study, learner: Learner, in_outcome: bool) -> ATEResult[AIPWScores]:
        """The doubly robust effect, with balancing weights on the `learner`'s residuals."""
        target, ready = Target.of(study, self.estimand), learner.for_target(study.outcome.is_binary)

        def plan(own: Study) -> AverageEffect[AIPWScores]:
            allowance = Allowance.plan(own, Y, MEANS)
            if in_outcome:
                weights = ArmBalancing(aim=target, seed=own.seed, kernel_of=MEANS, allowance=allowance)
            else:
                given = Balanced.of(self._for(own.data)._weighting)
                weights = GivenBalancing(aim=target, seed=own.seed, found=given, allowance=allowance)
            return average_effect(own, ready, weights)

        return ATEResult[AIPWScores]._of(fit_study(plan, study))

    def _check_learner(self, learner: Learner, vcov: str, in_outcome: bool) -> None:
        if vcov not in ("estimated", "sandwich"):
            raise InputError(
                f"vcov={vcov!r} is for the weighted difference alone. Leave it out, or the learner."
            )
        if in_outcome and learner.kernel is None:
            raise InputError(f'balance_on="outcome" needs a gkrls learner; got {learner.name}.')
        schema = self._problem.data.schema
        if numbers := sorted(learner.factors(schema.names) - set(schema.levels)):
            raise InputError(
                f"learner uses {listing(numbers)} as a factor, but the weights took it as a number. Pass it "
                "in categorical= to kbal_weights."
            )

    def _estimate(self, y: Column, cluster: Columns | None, adjust: bool) -> CausalResult:
        return self.effect(y, cluster=cluster, adjust=adjust)

    @property
    def _title(self) -> str:
        return f"Kernel balancing weights for the {self.estimand.upper()}"

    @staticmethod
    def _preamble(problem: BalancingProblem) -> list[Finding]:
        n, weighted = problem.data.n, problem.data.weighted
        return [
            note("Estimand", "estimand", f"The {ESTIMANDS[_ESTIMAND_OF[problem.target_arm]]}."),
            note(
                "Rows",
                "rows",
                f"{n:,}, with sampling weights." if weighted else f"{n:,}.",
                n=n,
                weighted=weighted,
            ),
            problem.arms.contrast,
        ]


_TREAT = Role("treat")


@documented
@keeps_warnings
def kbal_weights(
    X: Columns | None,
    treat: Column,
    *,
    estimand: Literal["att", "atc", "ate"] = "att",
    bandwidth: float | Literal["maxvar", "paper"] = "maxvar",
    scaling: Literal["auto", "paper"] = "auto",
    dims: int | None = None,
    max_dims: int | None = None,
    objective: Objective = "entropy",
    penalty: float | None = None,
    kernel: Literal["gaussian", "linear"] = "gaussian",
    exact: Positions | bool | None = None,
    mean_first: Positions | bool | None = None,
    constraints: Columns | None = None,
    categorical: Positions | bool | None = None,
    sketch_size: int = SKETCH_SIZE,
    base_weight: Column | None = None,
    sample_weight: Column | None = None,
    treated: Label | None = None,
    data: TableLike | None = None,
    missing: Missing = "raise",
    as_is: Positions | None = None,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> KernelWeights:
    """Weights under which the arms have nearly equal means on every smooth function of the covariates.

    They give exact balance on the leading eigenvectors of a Gaussian kernel, as many as minimise a bound on
    the bias (Hazlett's kernel balancing). No outcome is used; pass one to `effect` afterwards.

    Parameters
    ----------
    X : array-like or DataFrame
        The covariates. Numbers are scaled to SD 1, and text and categories become one indicator per level.
    treat : array-like or str
        The treatment, with two values.
    estimand : {"att", "atc", "ate"}
        Weight the controls to the treated, the treated to the controls, or both to the whole sample.
    $balancing_recipe
    constraints : array-like, table, str or list of str, optional
        Further numeric columns whose means are balanced exactly. They do not enter the kernel. A column that
        is named here is no covariate unless `X` names it too, so for a covariate's mean use `exact`.
    categorical : list of str or int, or True, optional
        Numeric covariates to treat as categories.
    sketch_size : int
        The largest rank of the basis that stands in for the n x n kernel.
    base_weight : array-like or str, optional
        Weights for the reweighted rows to stay close to. They do not change the target population.
    sample_weight : array-like or str, optional
        Sampling weights. They define the target population, and multiply the base weights.
    treated : optional
        The value of `treat` that marks the treated, unless it is coded 0 and 1.
    data : DataFrame, optional
        With it, the other arguments may be column names.
    missing : {"raise", "drop", "impute", "indicator"}
        What to do with missing values. The last two put in medians, and balance where the gaps were. That is
        all that can be done without an outcome. Under "impute", `effect` then imputes with its outcome,
        balances each imputation, and pools them.
    $as_is
    random_state : int or None
        The seed of the sketch, and of the folds and bootstrap draws in `effect`.
    n_jobs : int, optional
        The number of threads. It changes the speed, never the result.

    Returns
    -------
    KernelWeights

    Warns
    -----
    ConvergenceWarning
        If the balance asked for is out of reach. `converged` is then False.
    OverlapWarning
        If part of the target has no counterparts, or a few rows carry the weight.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> weights = kbal_weights(X, d)
    >>> print(f"{weights.effect(y).estimate:.1f}")
    2.1
    """
    target_arm = TARGET_ARMS[check_choice("estimand", estimand, TARGET_ARMS)]
    recipe = check_recipe(
        kernel=kernel, bandwidth=bandwidth, scaling=scaling, objective=objective, dims=dims,
        max_dims=max_dims, penalty=penalty, sketch_size=sketch_size, random_state=random_state,
    )  # fmt: skip
    if X is None and data is None:
        raise InputError("X is missing. Pass the covariates, or X=[] for none.")
    X, data = collected(X), collected(data)
    table = X if data is None else data
    refuse_dask(table)
    further = by_column(CONSTRAINTS, collected(constraints), table)
    numbers, labels = treatment_inputs({_TREAT: treat, **further}, table)
    with threads(check_jobs(n_jobs)):
        dataset = read(
            X,
            numbers={**numbers, BASE_WEIGHT: base_weight},
            labels=labels,
            sample_weight=sample_weight,
            data=data,
            missing=missing,
            strict=True,
            as_is=as_is,
            columns=list,
            factors=lambda offered: picked(offered, categorical, "categorical"),
        )
        leaks.refuse_leaks(dataset, [_TREAT])
        dataset, arms = code_arms(dataset, treated=treated, role=_TREAT)
        warn_of_wild_values(dataset)
        # Effects are worked out later, by which time the user may have changed the arrays.
        block = {D if key == _TREAT else key: column.copy() for key, column in dataset.rows.collect().items()}
        if n_negative := np.count_nonzero(block.get(BASE_WEIGHT, np.zeros(0)) < 0):
            raise InputError(f"base_weight has {counted(n_negative, 'negative value')}; weights cannot be.")
        dataset = replace(dataset, rows=MemoryRows(block), titles={**dataset.titles, D: arms.title})
        source = LaterColumns.of(table, "X" if data is None else "data", X, treat)
        problem = BalancingProblem(
            data=dataset,
            arms=replace(arms, role=D),
            names=("the control arm", "the treated arm"),
            target_arm=target_arm,
            recipe=recipe,
            source=replace(source, n=dataset.n_input),
            missing=missing,
            n_jobs=n_jobs,
        )
        return KernelWeights._solve(problem.posed(exact, mean_first, list(further)))
