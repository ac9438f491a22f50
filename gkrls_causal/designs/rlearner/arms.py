"""The R-learner for three or more arms: each is compared with the control, on the rows of those two."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.analyses.targeting import Calibration, TargetingCurve
from gkrls_causal.annotations import Columns, PerRow, Positions
from gkrls_causal.arrays import Mask
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.crossfit.checks.events import Events
from gkrls_causal.crossfit.driver import CrossFit, fit_study
from gkrls_causal.crossfit.result import term_position
from gkrls_causal.crossfit.strata.blocks import CHANCES
from gkrls_causal.crossfit.study import Study, among
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.designs.rlearner.pooling import side_by_side
from gkrls_causal.designs.rlearner.result import RLearnerResult
from gkrls_causal.designs.rlearner.stages import RLearner
from gkrls_causal.findings.records import concerning, merged, note, once_for_each_code
from gkrls_causal.inference.effects import Effects
from gkrls_causal.inference.influence import clustering
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.treatment import Arms, D
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.options import WeightOptions
from gkrls_causal.weights.propensity import Known

_CHANCE = Role("known propensity among two arms")


def fit_contrasts(
    plan: Callable[[WeightOptions, Study], RLearner], weighting: WeightOptions, study: Study
) -> tuple[RLearnerResult, ...]:
    """Given the covariates the arms are random, so the rows of any two have everybody's effects."""
    assert study.arms is not None
    found = []
    for arm, term in enumerate(study.arms.terms, 1):
        pair, own = _two_arms(study, arm), weighting
        if weighting.known is not None:
            assert pair.arms is not None
            sources = [weighting.known.sources[label] for label in pair.arms.labels]
            pair = replace(pair, data=pair.data.assign(partial(_chance, sources)))
            own = replace(weighting, known=Known({None: _CHANCE}, {}))
        with once_for_each_code(), concerning(f"contrast {term}"):
            found.append(replace(RLearnerResult._of(fit_study(partial(plan, own), pair)), terms=(term,)))
    return tuple(found)


def _is_in(arm: int, block: Block) -> Mask:
    return np.isin(block[D], (0, arm))


def _chance(sources: Sequence[float | Role], block: Block) -> Block:
    control, treated = (block[x] if isinstance(x, Role) else np.full(len(block[D]), x) for x in sources)
    return {_CHANCE: treated / (control + treated)}


def _block_chances(arm: int, block: Block) -> Block:
    chances = block[CHANCES][:, [0, arm]]
    return {CHANCES: chances / chances.sum(axis=1, keepdims=True)}


def _two_arms(study: Study, arm: int) -> Study:
    arms, roles = study.arms, study.clusters.roles
    assert arms is not None
    data = among(study.data, partial(_is_in, arm)).assign(lambda block: {D: (block[D] > 0).astype(np.int8)})
    pair = Arms(arms.title, (arms.labels[0], arms.labels[arm]), (arms.counts[0], arms.counts[arm]))
    data = replace(data, levels={**data.levels, D: pair.labels}) if D in data.levels else data
    if study.is_blocked:
        data = data.assign(partial(_block_chances, arm))
    events = Events(*(x and x._replace(squares=x.squares[[0, arm]]) for x in study.events))
    clusters = replace(
        study.clusters, counts=clustering(data.rows, roles).counts, pseudo_events=events.overall
    )
    if clusters.strata is not None:
        clusters = replace(clusters, strata=clusters.strata.within(data.rows, roles))
    outcome = study.outcome._replace(variance=profile(study.observed(data), study.outcome.role).variance)
    return replace(study, data=data, arms=pair, events=events, clusters=clusters, outcome=outcome)


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RLearnerArmsResult(ATEResult[AIPWScores]):
    """The result of `rlearner` for three or more arms. Its own estimates are the ATEs against the control.

    It has every method of `ATEResult`. Those that concern one contrast take its name or position as `term`.

    Examples
    --------
    $study
    >>> from gkrls_causal import gkrls, rlearner
    >>> arm = d * rng.integers(1, 3, size=400)
    >>> y += 4 * (arm == 2) * X[:, 1]
    >>> result = rlearner(y, arm, X, learner=gkrls(bandwidth="paper"))
    >>> print(result.terms, result.cate(X).shape)
    ('1 vs 0', '2 vs 0') (400, 2)
    """

    _contrasts: tuple[RLearnerResult, ...] = ()

    @classmethod
    def _with(cls, fit: CrossFit[AIPWScores], contrasts: tuple[RLearnerResult, ...]) -> "RLearnerArmsResult":
        found = cls._of(fit)
        varying = [
            note("Result", x.code, f"For {term}: {x.message}", **x.values)
            for term, each in zip(found.terms, contrasts, strict=True)
            for x in each.findings
            if x.label == "Result"
        ]
        pairs = note(
            "Method", "pairs_of_arms", "Each contrast's effects are learned from its two arms' rows."
        )
        title = f"R-learner: effects on {fit.study.outcome_name}, and their averages"
        findings = merged(found.findings, varying, [pairs])
        return replace(found, title=title, findings=findings, _contrasts=contrasts)

    def _contrast(self, term: str | int | None) -> RLearnerResult:
        return self._contrasts[term_position(self, term)]

    def ate(self) -> ATEResult[AIPWScores]:
        """The average effects, from doubly robust scores and not from the fitted effects."""
        return replace(ATEResult[AIPWScores]._of(self._fit), findings=self.findings)

    def _refitted(self, solve: Callable[[], CrossFit[AIPWScores]]) -> Any:
        return self.ate()._refitted(solve)

    def cate(self, X: Columns | None = None, *, term: str | int | None = None) -> Any:
        """Conditional effects against the control, for the training rows or for the rows `X`.

        A training row's own outcome never informs its effects.

        Parameters
        ----------
        X : table, optional
            Rows with the effect modifiers, or with all the covariates. By default the training rows.
        term : str or int, optional
            The one contrast that is wanted, by name or by position. By default all are given.

        Returns
        -------
        ndarray
            A row for each row, and without `term` a column for each contrast. For Dask rows it is lazy.
        """
        if term is None:
            return side_by_side([self.cate(X, term=j) for j in range(len(self.terms))], self.terms)
        pair, data = self._contrast(term), self._study.data
        if X is not None:
            return pair.cate(X)
        own, others = pair.cate(), data.expand(pair.cate(self._training_rows(pair, "cate()")))
        return np.where(np.isnan(own), others, own)

    @documented
    def cate_interval(
        self, X: Columns | None = None, *, level: float = 0.95, term: str | int | None = None
    ) -> PerRow:
        """Pointwise intervals for one contrast, as `RLearnerResult.cate_interval` gives them.

        Parameters
        ----------
        X : table, optional
            Rows with the effect modifiers, or with all the covariates. By default the training rows.
        $level $term
        """
        pair = self._contrast(term)
        if X is not None:
            return pair.cate_interval(X, level=level)
        found = pair.cate_interval(self._training_rows(pair, "cate_interval()"), level=level)
        return Table(self._study.data.expand(found.to_numpy()), columns=found.columns)

    def _training_rows(self, pair: RLearnerResult, work: str) -> PerRow:
        data = self._study.data
        require_memory_rows(data, f"With several arms, {work} without X", "Pass the frame as X.")
        return data.schema.select(pair._stages.modifiers).frame(data.rows.collect())

    @keeps_warnings
    @documented
    def marginal_effects(
        self, variables: Positions | None = None, *, term: str | int | None = None, **options: Any
    ) -> Effects:
        """How one contrast changes with each modifier, averaged over the rows of its two arms.

        Parameters
        ----------
        variables : str, int or list of either, optional
            The effect modifiers to report, by name or by position. By default all of them.
        $term
        **options
            Passed to the `marginal_effects` of the last stage, such as ``kind`` or ``at``.
        """
        return self._contrast(term).marginal_effects(variables, **options)

    @keeps_warnings
    @documented
    def calibration_test(self, *, term: str | int | None = None) -> Calibration:
        """Test for heterogeneity: does one contrast rise with its held-out prediction?

        Parameters
        ----------
        $term
        """
        return self._contrast(term).calibration_test()

    @keeps_warnings
    @documented
    def sorted_effects(self, *, n_groups: int = 4, term: str | int | None = None) -> Effects:
        """One contrast within quantile groups of its held-out prediction, among the rows of its two arms.

        Parameters
        ----------
        n_groups : int, default 4
            The number of groups, which are of equal size.
        $term
        """
        return self._contrast(term).sorted_effects(n_groups=n_groups)

    @keeps_warnings
    @documented
    def targeting_curve(
        self,
        priority: ArrayLike | None = None,
        *,
        n_points: int = 20,
        term: str | int | None = None,
        as_is: Positions | None = None,
    ) -> TargetingCurve:
        """The targeting operator characteristic (TOC) of one contrast, with its area as `.area`.

        Parameters
        ----------
        priority : array-like, optional
            A score for each input row, highest first, that was made without these outcomes. By default the
            rows of the contrast's two arms are ranked by their held-out predicted effect.
        n_points : int
            The number of evenly spaced shares at which the curve is given.
        $term
        as_is : str or list of str, optional
            The priority, by name, if its suspicious values, such as 999, are meant as they are.
        """
        if priority is None:
            return self._contrast(term).targeting_curve(n_points=n_points)
        return super().targeting_curve(priority, n_points=n_points, term=term, as_is=as_is)


def one_contrast(result: Any, term: str | int | None) -> Any:
    """The R-learner of that contrast, if `result` has several."""
    return result._contrast(term) if isinstance(result, RLearnerArmsResult) else result
