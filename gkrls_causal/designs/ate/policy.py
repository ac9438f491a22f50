"""The method that turns a result with arms into a treatment rule."""

from dataclasses import dataclass, replace
from typing import TypeVar

from gkrls_causal.analyses.policy.learning import Costs, learn_policy
from gkrls_causal.analyses.policy.tree import PolicyTree
from gkrls_causal.annotations import Positions
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.result import DMLResult
from gkrls_causal.findings.records import merged
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores

R = TypeVar("R", bound=AIPWScores)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Prescribing(DMLResult[R]):
    @keeps_warnings
    def policy_tree(
        self,
        depth: int = 2,
        cost: Costs = 0,
        *,
        variables: Positions | None = None,
        min_leaf: int = 1,
        maximize: bool = True,
    ) -> PolicyTree:
        """The tree that assigns arms best in the target population, by exact search on the rows' scores.

        Parameters
        ----------
        depth : int, default 2
            The most questions that the rule may ask about a row: 0, 1 or 2.
        cost : float, array-like, str or mapping, default 0
            What treating a row costs, in units of the outcome: a number, one for each row of the input, or a
            covariate's name. To give the arms different costs, map each arm to its own.
        variables : str or list of str, optional
            The covariates that the rule may use, by name or by position. By default it may use all.
        min_leaf : int, default 1
            The fewest rows that a leaf may hold.
        maximize : bool, default True
            Whether a higher outcome is better. Pass False for deaths, debts and the like.

        Returns
        -------
        PolicyTree
            The rule, with its `value`: its gain over treating nobody, on rows that did not choose it.
        """
        with threads(self._study.n_jobs):
            tree = learn_policy(self._study, self._repeats, depth, cost, variables, min_leaf, maximize)
        return replace(
            tree,
            findings=merged(tree.findings, [f"The scores are from this fit. {self._fit.report.estimand}"]),
        )
