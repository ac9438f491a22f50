"""The result of `dml_ate`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeVar

from numpy.typing import ArrayLike

from gkrls_causal.analyses import export, scales
from gkrls_causal.analyses.groups import Grouped
from gkrls_causal.analyses.policy.learning import Costs, learn_policy
from gkrls_causal.analyses.policy.tree import PolicyTree
from gkrls_causal.analyses.result import DMLResult
from gkrls_causal.analyses.scales import GroupEffects, Means, Outcome
from gkrls_causal.analyses.targeting import PRIORITY, TargetingCurve, targeting_curve
from gkrls_causal.annotations import Column, Label, Positions
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.result import term_position
from gkrls_causal.crossfit.scores import Repeat, solve_repeats
from gkrls_causal.designs.ate.design import retargeted
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, merged, note, warnings_among
from gkrls_causal.inference.effects import RISKS, Effects, from_solution
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import check_integer
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.inverse import count_trimmed

R = TypeVar("R", bound=AIPWScores)


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ATEResult(DMLResult[R]):
    """The result of `dml_ate`: each arm's contrast with the control.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> result = dml_ate(y, d, X)
    >>> print(result.effect(estimand="att").title)
    DML average effect on the treated (ATT): y
    >>> print(f"{result.effect(subset=X[:, 1] > 0).estimate:.1f}")
    2.0
    >>> print(f"{result.scores().mean():.1f}")
    2.1
    """

    @property
    def n_trimmed(self) -> int:
        """The rows whose propensity is beyond its bounds; the median over the repeats."""
        return count_trimmed([each.scores.weights for each in self._repeats])

    def effect(
        self,
        *,
        estimand: Literal["ate", "att", "atc", "overlap"] | None = None,
        subset: Column | None = None,
        treated: Label | None = None,
    ) -> "ATEResult[R]":
        """The average effect for another estimand, or in a subset of the rows, without fitting again.

        Another estimand gets the trimming and the warnings that a direct call would have given it. A subset
        keeps the predictions that were learned from all the rows. Paired and kernel balancing weights are
        found again for the new target.

        Parameters
        ----------
        estimand : {"ate", "att", "atc", "overlap"}, optional
            Whose average it is: everybody's, the treated's, the controls', or weighted by e (1 - e) for the
            propensity e. By default it stays as it is.
        subset : array-like of bool, or str, optional
            True for each row of the input to average over, or the name of a covariate of zeros and ones. It
            must be fixed before treatment, and be a function of the covariates.
        treated : label, optional
            With ``estimand="att"`` and three or more arms, the arm to average over.

        Returns
        -------
        ATEResult
            A full result, with its own `scores`, `balance` and `sensitivity`.
        """
        return self._refitted(partial(retargeted, self._fit, estimand, subset, treated))

    @keeps_warnings
    def arm_means(self) -> Effects:
        """The target population's mean outcome under each arm, the control first."""
        labels = [str(label) for label in self._repeats[0].scores.arms.labels]
        with threads(self._study.n_jobs):
            solution = solve_repeats(self._repeats, AIPWScores.arm_score, self._study.clusters)
        title = f"Mean of {self._study.outcome_name} under each arm"
        notes = [self._fit.population, *self._fit.findings]
        return from_solution(Effects, self._fit.capped(solution), labels, title, notes, self._range)

    @property
    def _range(self) -> tuple[float, float] | None:
        """Of an arm's mean."""
        return RISKS if self._study.outcome.is_binary else None

    @property
    def _means(self) -> Means:
        return Means.of_arms(Outcome.of(self._study), self._fit, AIPWScores.arm_score)

    risk_ratio = scales.risk_ratio
    odds_ratio = scales.odds_ratio
    relative_effect = scales.relative_effect
    e_value = scales.e_value

    @keeps_warnings
    def group_effects(self, groups: Column, *, term: str | int | None = None) -> GroupEffects:
        position = term_position(self, term)
        grouped = Grouped.of(self, groups, position)
        return GroupEffects.of(grouped.effects(self, position), self._means.in_groups(grouped, position))

    group_effects.__doc__ = DMLResult.group_effects.__doc__

    @keeps_warnings
    def policy_tree(
        self,
        depth: int | None = None,
        cost: Costs = 0,
        *,
        variables: Positions | None = None,
        min_leaf: int | None = None,
        maximize: bool = True,
        as_is: Positions | None = None,
    ) -> PolicyTree:
        """The tree that assigns arms best in the target population, by exact search on the rows' scores.

        Parameters
        ----------
        depth : int, optional
            The most questions that the rule may ask about a row: 0, 1 or 2. By default it is the one that
            does best on held-out rows.
        cost : float, array-like, str or mapping, default 0
            What treating a row costs, in units of the outcome: a number, one for each row of the input, or a
            covariate's name. To give the arms different costs, map each arm to its own.
        variables : str or list of str, optional
            The covariates that the rule may use, by name or by position. By default it may use all.
        min_leaf : int, optional
            The fewest rows that a leaf may hold. By default it is 10, or in a tiny sample a quarter of it.
        maximize : bool, default True
            Whether a higher outcome is better. Pass False for deaths, debts and the like.
        as_is : str or list of str, optional
            The costs, by name, if their suspicious values, such as 999, are meant as they are.

        Returns
        -------
        PolicyTree
            The rule, with its `value`: its gain over treating nobody, on rows that did not choose it.
        """
        with threads(self._study.n_jobs):
            tree = learn_policy(self._study, self._repeats, depth, cost, variables, min_leaf, maximize, as_is)
        source = note("Method", "source_of_scores", f"The scores are from the fit {self.title!r}.")
        return replace(tree, findings=merged(tree.findings, [source]))

    @keeps_warnings
    @documented
    def targeting_curve(
        self,
        priority: ArrayLike,
        *,
        n_points: int = 20,
        term: str | int | None = None,
        as_is: Positions | None = None,
    ) -> TargetingCurve:
        """The targeting operator characteristic (TOC) of a ranking, with its area as `.area`.

        Parameters
        ----------
        priority : array-like
            A score for each input row, highest first, that was made without these outcomes.
        n_points : int
            The number of evenly spaced shares at which the curve is given.
        $term
        as_is : str or list of str, optional
            The priority, by name, if its suspicious values, such as 999, are meant as they are.
        """
        study, weights = self._study, self._repeats[0].scores.weights
        require_memory_rows(study.data, "targeting_curve()")
        if weights.target.estimand != "ate" or weights.drops_rows:
            raise InputError(
                "targeting_curve() ranks all the rows, so it needs the ATE with none of them dropped. Call "
                "it on "
                'a fit with estimand="ate" and trim_rule="clip".'
            )
        given = LaterColumns(study.data.n_input, index=study.index).add_to(
            study.data, {PRIORITY: priority}, as_is=as_is
        )
        return self._targeting(
            [x.beside(given) for x in self._repeats], n_points, term_position(self, term), None
        )

    def _targeting(
        self, repeats: Sequence[Repeat[R]], n_points: int, term: int, in_sequence: Finding | None
    ) -> TargetingCurve:
        n_points, findings = (
            check_integer("n_points", n_points, least=2),
            merged([in_sequence], self._study.findings),
        )
        with threads(self._study.n_jobs):
            curve = targeting_curve(self._study, repeats, n_points, bool(in_sequence), findings, term)
        area = replace(curve.area, findings=merged(warnings_among(self.findings), curve.area.findings))
        return replace(curve, area=area)

    def balance(self) -> BalanceTable:
        """Balance under the weights that the first repeat puts on each arm's residuals."""
        with threads(self._study.n_jobs):
            return weighted_balance(self._repeats[0].split, [x.scores for x in self._repeats])

    def to_doubleml(self) -> Any:
        """A fitted `doubleml.DoubleMLIRM`, or `DoubleMLAPOS` for several arms, on the same predictions."""
        return export.interactive(self._study, self._repeats)


def weighted_balance(split: Split, repeats: Sequence[AIPWScores]) -> BalanceTable:
    scores, weights = repeats[0], repeats[0].weights
    more = "" if scores.least_response is None else " over the chance of response, and 0 without an outcome"
    return balance_table(
        split.data,
        lambda block: block[scores.arms.role],
        lambda block: scores.riesz(block)[1],
        labels=scores.arms.labels,
        target=weights.tilted(count_trimmed([x.weights for x in repeats])) or weights.target.population,
        notes=[
            note("Method", "weights", f"The weights are {weights.name} weights{more}.", kind=weights.name)
        ],
    )
