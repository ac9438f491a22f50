"""Weights for a binary treatment, and the effects that they estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import pandas as pd

from gkrls_causal.annotations import Column, Columns, Estimator, Missing
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.rows import Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.crossfit.checks import counts as checks
from gkrls_causal.crossfit.checks import leaks
from gkrls_causal.crossfit.checks.copies import with_copies
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.driver import cross_fit_study
from gkrls_causal.crossfit.options import Options
from gkrls_causal.crossfit.study import plan_study
from gkrls_causal.designs.ate.design import average_effect
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import merged
from gkrls_causal.inference.effects import from_solution
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inputs.arguments import by_column, cluster_columns
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.later import beside
from gkrls_causal.inputs.options import check_choice, check_integer, listing
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.kbal.inference import VCOVS, infer
from gkrls_causal.kbal.pairing import as_ratios
from gkrls_causal.kbal.weights import BalancingWeights
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import as_learner
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import ESTIMANDS, ArmWeights, Target
from gkrls_causal.weights.balancing import ArmBalancing, GivenBalancing

TARGET_ARMS = {"att": 1, "atc": 0, "ate": None}

# Without cross-fitting no copy predicts its twin, and a few only understate the variance a little.
_MANY_COPIES = 0.1


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightedEffect(CausalResult):
    """A difference of weighted means, from `kbal_weights(...).effect(y)`.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> result = kbal_weights(X, d).effect(y)
    >>> print(f"{result.estimate:.1f} ({result.std_error:.1f})")
    2.1 (0.1)
    """

    _source: "KernelWeights"

    @property
    def nuisance(self) -> pd.DataFrame:
        """The weights, which are this estimator's only nuisance."""
        return Table({"weight": self._source.weights})

    @property
    def _influences(self) -> tuple[Dataset, Sequence[Influence]]:
        raise InputError("untyped")

    def balance(self) -> BalanceTable:
        """Covariate balance before and after the weights."""
        return self._source.balance()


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
        return next(name for name, arm in TARGET_ARMS.items() if arm == self._problem.target_arm)

    @documented
    @keeps_warnings
    def effect(
        self,
        y: Column,
        *,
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
    ) -> CausalResult:
        """The effect on an outcome: a difference of weighted means, or with `learner` the doubly robust one.

        Parameters
        ----------
        y : array-like or str
            The outcome, with one value for each row that `kbal_weights` was given.
        learner : estimator, optional
            An outcome model, such as `gkrls()`. It is cross-fitted, and these weights go on its residuals.
            The result is then that of `dml_ate`.
        cluster : array-like or str, or a pair of them, optional
            Groups within which errors may be correlated.
        vcov : {"estimated", "fixed", "bootstrap", "sandwich"}
            Allow for the weights being estimated; or, without a learner, take them as fixed, as the paper
            does, or resample and balance again. "sandwich" is "estimated" without the allowance for few
            events, and with two-way clusters' variances simply added; with a learner it is DoubleML's.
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
        if learner is not None:
            self._check_learner(as_learner(learner), vcov, in_outcome)
        table = self._problem.source.with_table(data).table
        clusters, supplied = cluster_columns(cluster, table), by_column(Role("folds"), folds, table)
        with threads(self._problem.n_jobs):
            weights, observed = self._observe({Y: y}, clusters | supplied, data, missing)
            joined = beside(weights._problem.data, observed)
            leaks.refuse_leaks(joined, [Y])
            warn_of_wild_values(observed, [Y])
            if learner is None:
                checks.outcome_profile(joined, Y)
                return weights._difference(joined, list(clusters), vcov, n_draws)
            problem, weighting = weights._problem, weights._weighting
            options = Options(
                vcov="sandwich" if vcov == "sandwich" else "auto",
                n_folds=n_folds,
                n_repeats=n_repeats,
                random_state=problem.recipe.seed,
                n_jobs=problem.n_jobs,
            )
            study = plan_study(
                joined, Y, [problem.arms.role], problem.arms, list(clusters), list(supplied), options
            )
            study = replace(study, index=problem.source.index)
            notes = tuple(note for note in weights._notes if note not in joined.notes)
            target, ready = (
                Target.of(study, self.estimand),
                as_learner(learner).for_target(study.outcome.is_binary),
            )
            given = as_ratios(weighting.groups, weighting.chosen.weights), merged(notes)
            balancing: ArmWeights = GivenBalancing(aim=target, seed=study.seed, found=given)
            if in_outcome:
                balancing = ArmBalancing(aim=target, seed=study.seed, kernel_of=MEANS)
            return ATEResult[AIPWScores]._of(cross_fit_study(average_effect(study, ready, balancing), study))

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

    def _difference(
        self, joined: Dataset, clusters: Sequence[Role], vcov: str, n_draws: int
    ) -> WeightedEffect:
        problem = self._problem
        events = count_events(joined, Y, problem.arms)
        joined, clusters = with_copies(
            replace(joined, notes=()), Y, [problem.arms.role], clusters, vcov == "estimated", _MANY_COPIES
        )
        observed = replace(joined, levels={role: joined.levels[role] for role in clusters})
        unseen = events.overall.squares.tolist() if events.overall else ()
        found = infer(problem, self._weighting, observed, Y, {1: 1, 0: -1}, vcov, n_draws, unseen=unseen)
        title = f"Kernel balancing, {ESTIMANDS[self.estimand]}: {observed.titles[Y]}"
        found = replace(found, findings=merged(found.findings, observed.notes))
        make = partial(WeightedEffect, n_obs=problem.data.n, _source=self)
        return from_solution(make, found, problem.arms.terms, title, [*self._preamble, *self._notes])

    def _estimate(self, y: Column, cluster: Columns | None) -> CausalResult:
        return self.effect(y, cluster=cluster)

    @property
    def _title(self) -> str:
        return f"Kernel balancing weights for the {self.estimand.upper()}"

    @property
    def _preamble(self) -> tuple[str, ...]:
        weighted = ", with sampling weights" if self._problem.data.weighted else ""
        return f"Estimand: the {ESTIMANDS[self.estimand]}{weighted}.", self._problem.arms.contrast
