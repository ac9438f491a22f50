"""The result of `dml_survival`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gkrls_causal.analyses.groups import GROUP, read_groups
from gkrls_causal.analyses.scales import GroupEffects, Means, Outcome
from gkrls_causal.annotations import Column, Columns, Label, Positions, RowValues
from gkrls_causal.arrays import Indices
from gkrls_causal.compute.rows import ROW, join_blocks
from gkrls_causal.compute.rows import subset as rows_of
from gkrls_causal.compute.threads import threads
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.designs.survival.curves import SurvivalCurves, survival_curves
from gkrls_causal.designs.survival.followup import FollowUp, warn_of_thin_groups
from gkrls_causal.designs.survival.grid import COMPETING
from gkrls_causal.designs.survival.lifetimes import lifetimes_of
from gkrls_causal.designs.survival.thin import allowing_for_thin
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import caveat, warn
from gkrls_causal.inference.effects import RISKS, Effects
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_flag
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalResult(ATEResult[AIPWScores]):
    """The result of `dml_survival`: each arm's contrast with the control, at the horizon.

    It has the methods of `ATEResult`. Their outcome is the call's `target`.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_survival
    >>> time, end = rng.exponential(1 + d), rng.uniform(0, 6, size=400)
    >>> result = dml_survival(np.minimum(time, end), time <= end, d, horizon=2)
    >>> print(result.arm_means().estimate.round(2))
    [0.78 1.25]
    """

    @property
    def horizon(self) -> float:
        """The time up to which the arms are compared."""
        return lifetimes_of(self._repeats[0].split).grid.horizon

    @property
    def _range(self) -> tuple[float, float]:
        return (0.0, self.horizon) if lifetimes_of(self._repeats[0].split).measure.is_area else RISKS

    @property
    def _means(self) -> Means:
        measure, means = lifetimes_of(self._repeats[0].split).measure, super()._means
        if measure.is_survival and not measure.is_area:
            message = 'It compares chances of surviving. For risks of the event, fit with target="risk".'
            means = replace(means, findings=[caveat("Estimand", "of_survival", message), *means.findings])
        return replace(means, outcome=Outcome(self._study.outcome_name, not measure.is_area, True))

    def effect(
        self,
        *,
        estimand: Literal["ate", "att", "atc", "overlap"] | None = None,
        subset: Column | None = None,
        treated: Label | None = None,
    ) -> "SurvivalResult":
        if subset is not None:
            self._require_covariates("subset")
        return cast(SurvivalResult, super().effect(estimand=estimand, subset=subset, treated=treated))

    effect.__doc__ = (ATEResult.effect.__doc__ or "").replace("ATEResult", "SurvivalResult")

    @keeps_warnings
    def group_effects(self, groups: Column, *, term: str | int | None = None) -> GroupEffects:
        self._require_covariates("group")
        _, labels, grouped = read_groups(self._study, groups)
        block = join_blocks(self._study.data.rows.collect(), grouped.rows.collect([ROW, GROUP]))
        found = ATEResult.group_effects(self._followed_in(block[GROUP]), groups, term=term)
        parts = {label: rows_of(block, block[GROUP] == code) for code, label in enumerate(labels)}
        parts = dict(compress(parts.items(), np.isfinite(found.values)))
        lifetimes, arms = lifetimes_of(self._repeats[0].split), self._repeats[0].scores.arms
        warn_of_thin_groups(parts, arms, lifetimes.grid, lifetimes.measure.is_area)
        return found

    def _followed_in(self, groups: Indices) -> "SurvivalResult":
        """With scores that allow for each group's own thin follow-up."""
        repeats = []
        for each in self._repeats:
            scores = allowing_for_thin(each.scores, self._study, lifetimes_of(each.split), groups)
            influence = Influence.of(each.influence.rows, scores.score, each.influence.clusters)
            repeats.append(replace(each, scores=scores, influence=influence))
        return replace(self, _fit=replace(self._fit, repeats=repeats))

    def best_linear_projection(
        self,
        modifiers: Columns | None = None,
        *,
        baseline: Mapping[str, Label] | None = None,
        term: str | int | None = None,
        as_is: Positions | None = None,
    ) -> Effects:
        self._require_covariates("group")
        return super().best_linear_projection(modifiers, baseline=baseline, term=term, as_is=as_is)

    def scores(self, *, term: str | int | None = None, repeat: int | None = None) -> RowValues:
        if lifetimes_of(self._repeats[0].split).observation.is_late:
            raise InputError(
                "With late entry the rows stand for unequal numbers of people, so a mean of their scores is "
                "no effect. Use group_effects(), or influence() for each row's part in the error."
            )
        if not self._study.data.schema.names:
            warn(
                "scores_without_covariates",
                "This fit has no covariates, so its scores give every row the whole study's censoring and "
                "shares of the arms. Their mean is the estimate, but a group's mean need not be its effect.",
            )
        return super().scores(term=term, repeat=repeat)

    group_effects.__doc__ = ATEResult.group_effects.__doc__
    best_linear_projection.__doc__ = ATEResult.best_linear_projection.__doc__
    scores.__doc__ = ATEResult.scores.__doc__

    def _require_covariates(self, part: str) -> None:
        if not self._study.data.schema.names:
            raise InputError(
                f"This fit has no covariates, so it would give a {part} the whole study's censoring and "
                f"shares of the arms. Fit again with what defines the {part} in X, or on the {part} alone."
            )

    @keeps_warnings
    def curves(self, times: ArrayLike | None = None, *, difference: bool = False) -> SurvivalCurves:
        """The curve that the target population would have under each arm.

        It is the cumulative incidence of the event for the targets "risk" and "time_lost", and otherwise the
        survival curve.

        Parameters
        ----------
        times : array-like, optional
            The times at which to give the curves, none of them past the horizon. By default there are 20,
            evenly spaced.
        difference : bool, default False
            Whether to give each arm's curve less the control's.

        Returns
        -------
        SurvivalCurves
            With pointwise intervals, and a band that covers all the times at once.
        """
        with threads(self._study.n_jobs):
            return survival_curves(self._fit, times, check_flag("difference", difference))

    def follow_up(self) -> pd.DataFrame:
        """Each arm's rows: those with the event by the horizon, censored before it, and at risk at it.

        The columns are arm, n_obs, n_events, n_censored, n_at_risk and last_time. With competing events there
        is also n_competing. Counts are not weighted.
        """
        arms, competes = self._repeats[0].scores.arms, COMPETING in self._study.data.titles
        found = FollowUp.of(self._study.data.rows.collect(), arms)
        return Table(
            {
                "arm": arms.labels,
                "n_obs": arms.counts,
                "n_events": found.failed(self.horizon),
                **({"n_competing": found.competed(self.horizon)} if competes else {}),
                "n_censored": found.censored(self.horizon),
                "n_at_risk": found.at_risk(self.horizon),
                "last_time": [times[-1] for times in found.times],
            }
        )

    def to_doubleml(self) -> NoReturn:
        """Raise an error, since DoubleML has no model of a censored time."""
        raise InputError("DoubleML has no model of a censored time. For each row's score, see scores().")
