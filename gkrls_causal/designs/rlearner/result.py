"""The R-learner's result: conditional effects, and tests of whether they are real."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from gkrls_causal.analyses import targeting
from gkrls_causal.analyses.result import DMLResult
from gkrls_causal.analyses.targeting import Calibration, TargetingCurve
from gkrls_causal.annotations import At, Columns, PerRow, Positions
from gkrls_causal.arrays import Vector
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.rows import FOLD, Block
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.driver import CrossFit
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.result import term_position
from gkrls_causal.crossfit.scores import HasRepresenter, Repeat
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.designs.partialling import residual_balance
from gkrls_causal.designs.rlearner.intervals import Thin, curve_errors, row_uncertainty
from gkrls_causal.designs.rlearner.pooling import modifier_columns, pooled_effects, pooled_intervals
from gkrls_causal.designs.rlearner.stages import EFFECT, PSEUDO_OUTCOME, LastStage, Residualised
from gkrls_causal.designs.rlearner.thin import ThinArm
from gkrls_causal.designs.rlearner.thin_dose import ThinDose
from gkrls_causal.engine.fit import Fit
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import note, warn
from gkrls_causal.inference.effects import Effects
from gkrls_causal.inference.solution import Solution, is_imputed
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.frames import is_dask
from gkrls_causal.inputs.options import check_integer, check_level, named
from gkrls_causal.inputs.read import read_like
from gkrls_causal.learners.base import Predictor
from gkrls_causal.learners.splits import fit_dataset
from gkrls_causal.models.base import fit_of
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.models.hierarchical import GKRLS
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.arms import ESTIMANDS

L = TypeVar("L", bound=HasRepresenter)
_IN_SEQUENCE = note(
    "Method",
    "ranked_in_sequence",
    "Each fold is ranked by a fit on the folds before it, so the first is not scored.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalEffects(DMLResult[L]):
    """What the R-learners of a binary and of a continuous treatment share."""

    def cate(self, X: Columns | None = None) -> Any:
        """Conditional effects: cross-fitted for the training rows, or from the full fit for the rows `X`.

        Parameters
        ----------
        X : table, optional
            Rows with the effect modifiers, or with all the covariates. By default the training rows.

        Returns
        -------
        ndarray
            An effect for each row, which is the median over any repeats. For Dask rows it is a lazy series.
        """
        with threads(self._study.n_jobs):
            if X is None:
                tables = [x.split.data.table(_cross_fitted)["cate"] for x in self._repeats]
            elif self._stages.effect.kernel is not None:
                tables = [model.predict(self._modifiers(X)) for model in self._models]
            else:
                schema, missing = self._study.data.schema.select(self._stages.modifiers), self._stages.missing
                new = read_like(self._modifiers(X), replace(schema, named=True), missing=missing)
                require_memory_rows(new, "This effect_learner", "Call .compute() on X.")
                for name, levels in new.unseen.items():
                    warn(
                        "unseen_levels",
                        f"Column {name!r} of X has the new {named('level', levels)}, with no indicator.",
                    )
                tables = [new.expand(model(new.rows.collect())[:, 0]) for model in self._predictors]
        return pooled_effects(tables, self._largest_effect, is_imputed(self.findings))

    @documented
    def cate_interval(self, X: Columns | None = None, *, level: float = 0.95) -> PerRow:
        """Pointwise intervals from the full fit: columns estimate, std_error, conf_low and conf_high.

        Without `X` they are for the training rows, and centred on `cate(X)` for those rows, not on the
        cross-fitted `cate()`. They allow for noise, clustered if the fit was, for smoothing bias and for the
        blend's shares. They widen where the data end, where the treatment hardly varies, and where the effect
        may jump. Coverage holds on average over rows, not at each one.

        Parameters
        ----------
        X : table, optional
            Rows with the effect modifiers, or with all the covariates. By default the training rows.
        $level
        """
        # The last stage's own rows lack those without an outcome.
        data, widens = self._study.data, X is None and self._study.has_missing_outcomes
        new = self._fitted_modifiers() if widens else None if X is None else self._modifiers(X)
        with threads(self._study.n_jobs):
            tables = [
                model.predict_interval(new, level=check_level(level), vcov=self._row_uncertainty(repeat))
                for repeat, model in enumerate(kernel_models(self, "cate_interval()"))
            ]
        found = pooled_intervals(tables, level, self.df, self._largest_effect, is_imputed(self.findings))
        if widens and not is_dask(found):
            return Table(data.expand(found.to_numpy()), columns=found.columns)
        return found

    @keeps_warnings
    def marginal_effects(self, variables: Positions | None = None, **options: Any) -> Effects:
        """How the conditional effect changes with each modifier, averaged with the sampling weights.

        The slopes are the last stage's, corrected for its shrinkage, so they tend to be steeper than those of
        `cate`.

        Parameters
        ----------
        variables : str, int or list of either, optional
            The effect modifiers to report, by name or by position. By default all of them.
        **options
            Passed to the `marginal_effects` of `effect_model`, such as ``kind`` or ``at``.
        """
        usual = {"weighted": options.get("data") is None, "vcov": "auto", "cluster": self._cluster}
        options = usual | options
        with threads(self._study.n_jobs):
            pairs = zip(kernel_models(self, "marginal_effects()"), self._last_stages, strict=True)
            found = _pooled(
                self, [_with_fit(x, last).marginal_effects(variables, **options) for x, (_, last) in pairs]
            )
        return Effects(**vars(replace(found, title=f"On the conditional effect: {found.title}")))

    @property
    def effect_model(self) -> GKRLS:
        """The first repeat's last stage, fitted on all rows: for its `relevance()`, `edf_` and the like."""
        return kernel_models(self, "effect_model")[0]

    @keeps_warnings
    def calibration_test(self) -> Calibration:
        """Test for heterogeneity: does the effect rise with its held-out prediction?"""
        with threads(self._study.n_jobs):
            return targeting.calibration(self._study, self._ranked, [_IN_SEQUENCE, *self._study.findings])

    @keeps_warnings
    def sorted_effects(self, *, n_groups: int = 4) -> Effects:
        """The average effect within `n_groups` quantile groups of the held-out prediction, lowest first.

        Parameters
        ----------
        n_groups : int, default 4
            The number of groups, which are of equal size.
        """
        n_groups = check_integer("n_groups", n_groups, least=2)
        require_memory_rows(self._study.data, "sorted_effects()")
        notes = [_IN_SEQUENCE, *self._study.findings]
        with threads(self._study.n_jobs):
            return targeting.sorted_effects(self._study, self._ranked, n_groups, notes)

    @property
    def _stages(self) -> LastStage:
        return next(x for x in self._fit.design.nuisances if isinstance(x, LastStage))

    @cached_property
    def _ranked(self) -> list[Repeat[Any]]:
        repeats: Sequence[Repeat[Any]] = self._repeats
        return [self._stages.ranked(each) for each in repeats]

    @cached_property
    def _predictors(self) -> list[Predictor]:
        """Each repeat's last stage on all rows, for another library's learner."""
        fitter, stages = CrossFitter(self._stages.effect), self._stages
        return [
            fitter.fit(stages.last_stage(split), [PSEUDO_OUTCOME], FOLD, [split.held_out], split.seed)[0]
            for split in (each.split for each in self._repeats)
        ]

    @property
    def _models(self) -> list[GKRLS]:
        return [model for model, _ in self._last_stages]

    @cached_property
    def _last_stages(self) -> list[tuple[GKRLS, Fit]]:
        """The same for a gkrls learner: the model of the reported effects, and its fit before blending."""
        models = []
        for split in (each.split for each in self._repeats):
            data = self._stages.last_stage(split)
            seeded = clone(self._stages.effect.kernel).set_params(
                random_state=split.seed, missing=self._stages.missing
            )
            if not data.schema.names:
                seeded = gkrls("1")
            model = fit_dataset(
                seeded, replace(data, schema=replace(data.schema, named=True)), PSEUDO_OUTCOME
            )
            last = fit_of(model)
            if (blend := split.kept.get(EFFECT)) is not None:
                model._fit = blend.applied(last, frozenset(data.schema.names))
            models.append((model, last))
        return models

    def _row_uncertainty(self, repeat: int) -> Uncertainty:
        model, last = self._last_stages[repeat]
        blend = self._repeats[repeat].split.kept.get(EFFECT)
        return row_uncertainty(model, last, blend, self._cluster, self._thin[repeat])

    @cached_property
    def _thin(self) -> list[Thin | None]:
        """An unpenalised last stage is the user's own model of the effect, and keeps its usual intervals."""
        pairs = zip(self._repeats, self._last_stages, strict=True)
        kind = ThinArm if self._stages.of_arms else ThinDose
        return [kind.of(self._stages, x.split) if last.ridge.any() else None for x, (_, last) in pairs]

    @property
    def _largest_effect(self) -> float:
        return 1.0 if self._study.outcome.is_binary and self._study.arms else np.inf

    @property
    def _cluster(self) -> Any:
        roles = self._study.clusters.roles
        return roles[0] if len(roles) == 1 else roles or None

    def _fitted_modifiers(self) -> PerRow:
        data = self._study.data
        decoded = data.schema.select(self._stages.modifiers).frame
        return (
            decoded(data.rows.collect())
            if data.in_memory
            else data.table(lambda block: {name: x.array for name, x in decoded(block).items()})
        )

    def _modifiers(self, X: Columns) -> PerRow:
        schema = self._study.data.schema
        return modifier_columns(X, schema.names, schema.named, self._stages.modifiers)


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RLearnerResult(ConditionalEffects[Residualised], ATEResult[Residualised]):
    """The result of `rlearner`. Its own estimate is the ATE, and it has every method of `ATEResult`.

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, rlearner
    >>> y += 2 * d * X[:, 1]  # Now the effect is 2 + 2 * X[:, 1].
    >>> result = rlearner(y, d, X, learner=gkrls(bandwidth="paper"))
    >>> print(result.cate_interval([[0, -0.5], [0, 0.5]]).estimate.round(1).tolist())
    [1.3, 2.6]
    """

    def ate(self) -> ATEResult[Residualised]:
        """The average effect, from doubly robust scores and not from the fitted effects."""
        title = f"R-learner {ESTIMANDS['ate']}: {self._study.outcome_name}"
        return replace(ATEResult[Residualised]._of(self._fit), title=title, findings=self.findings)

    def _refitted(self, solve: Callable[[], CrossFit[Residualised]]) -> Any:
        """Another estimand is an average alone, with no conditional effects of its own."""
        return self.ate()._refitted(solve)

    @keeps_warnings
    def targeting_curve(
        self,
        priority: ArrayLike | None = None,
        *,
        n_points: int = 20,
        term: str | int | None = None,
        as_is: Positions | None = None,
    ) -> TargetingCurve:
        """The targeting operator characteristic (TOC), with its area as `.area`.

        Parameters
        ----------
        priority : array-like, optional
            A score for each input row, highest first, that was made without these outcomes. By default rows
            are ranked by their held-out predicted effect.
        n_points : int
            The number of evenly spaced shares at which the curve is given.
        term : str or int, optional
            The treatment, of which there is only one.
        as_is : str or list of str, optional
            The priority, by name, if its suspicious values, such as 999, are meant as they are.
        """
        if priority is not None:
            return super().targeting_curve(priority, n_points=n_points, term=term, as_is=as_is)
        require_memory_rows(self._study.data, "targeting_curve()")
        with threads(self._study.n_jobs):
            return self._targeting(self._ranked, n_points, term_position(self, term), _IN_SEQUENCE)

    def balance(self) -> BalanceTable:
        """Balance under the weights of the R-loss. `ate().balance()` shows those of the average effect."""
        split, scores = self._repeats[0].split, self._repeats[0].scores
        with threads(self._study.n_jobs):
            seen = replace(split, data=self._stages.observed(split))
            table = residual_balance(self._study, seen, lambda block: scores.chances(block)[:, 1])
        table.findings = (
            *table.findings,
            note("Note", "see_ate", "For the weights behind the average effect, see ate().balance()."),
        )
        return table


def kernel_models(result: ConditionalEffects[Any], work: str) -> list[GKRLS]:
    if result._stages.effect.kernel is None:
        raise InputError(
            f"{work} needs a gkrls effect_learner; got {result._stages.effect.name}. "
            "group_effects() and best_linear_projection() give intervals with any learner."
        )
    return result._models


def _with_fit(model: GKRLS, fit: Fit) -> GKRLS:
    model = copy(model)
    model._fit = fit
    return model


def effect_curve(result: ConditionalEffects[Any], at: At, level: float) -> Estimates:
    """The average conditional effect at each point of a grid."""
    found = []
    with threads(result._study.n_jobs):
        for model, thin in zip(kernel_models(result, "cate_curve()"), result._thin, strict=True):
            own = model.average_predictions(
                at=at, weighted=True, level=level, vcov="robust_bayes", cluster=result._cluster
            )
            found.append(replace(own, covariance=own.covariance + curve_errors(model, thin, at)))
    return _pooled(result, found)


def _pooled(result: ConditionalEffects[Any], found: Sequence[Estimates]) -> Estimates:
    """Over the repeats."""
    pooled = result._study.pool([Solution(x.values, x.covariance, x._dfs) for x in found])
    dfs = np.minimum(np.broadcast_to(pooled.df, len(pooled.values)), result.df)
    return replace(found[0], values=pooled.values, covariance=pooled.covariance, df=dfs.min(), _term_df=dfs)


def modifiers_of(result: ConditionalEffects[Any]) -> tuple[str, ...]:
    return result._stages.modifiers


def _cross_fitted(block: Block) -> dict[str, Vector]:
    return {"cate": block[EFFECT][:, 0]}
