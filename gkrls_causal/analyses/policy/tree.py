"""A treatment rule, with its value."""

from dataclasses import dataclass

import pandas as pd

from gkrls_causal.analyses.policy.assigning import assign_arms
from gkrls_causal.analyses.policy.search import Path, Rule, needed, paths
from gkrls_causal.annotations import Axes, Columns, Label
from gkrls_causal.arrays import Array
from gkrls_causal.findings.records import Finding, merged, note
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Table


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PolicyTree(Summarised):
    """A rule that gives each row an arm, from a result's `policy_tree` method.

    Attributes
    ----------
    title : str
        The heading of the summary.
    findings : tuple of Finding
        How the rule was judged, with the warnings of the fit that it came from.

    Examples
    --------
    Here treatment helps only where the second covariate is positive.

    $study
    >>> from gkrls_causal import dml_ate
    >>> y = y - 4 * d * (X[:, 1] < 0)
    >>> tree = dml_ate(y, d, X).policy_tree(depth=1)
    >>> print(tree.predict([[0, -0.5], [0, 0.5]]))
    [0 1]
    """

    title: str
    findings: tuple[Finding, ...]
    _rule: Rule
    _schema: Schema
    _arms: Arms
    _sizes: tuple[int, ...]
    _shares: tuple[float, ...]
    _values: tuple[Solution, ...]
    """The gain over giving everybody each arm."""

    @property
    def value(self) -> Effects:
        """The rule's mean gain over treating nobody, net of costs, on rows that did not choose it."""
        return self.value_over(self._arms.labels[0])

    def value_over(self, arm: Label) -> Effects:
        """The rule's mean gain over giving one arm to everybody, estimated as `value` is.

        A rule is worth its trouble only if it also beats treating everybody.

        Parameters
        ----------
        arm : label
            A value of the treatment.
        """
        code, arms = self._arms.code(arm, "arm"), self._arms
        term = f"over {arms.title} = {arms.labels[code]!r} for all"
        return from_solution(Effects, self._values[code], [term], f"{self.title}: its gain", self.findings)

    def predict(self, X: Columns) -> Array:
        """The arm that the rule gives to each row, as a value of the treatment.

        Parameters
        ----------
        X : table
            The covariates. A table with names needs only those that the rule uses. Values may be missing in
            the covariates that had missing values in the fit.
        """
        return assign_arms(self._rule, self._schema, self._schema.names, self._arms.labels, X)

    def leaves(self) -> pd.DataFrame:
        """Each leaf's rule in words, its arm, its rows as n_obs, and its weighted share of the target."""
        return Table(
            {
                "rule": [" and ".join(self._words(needed(x))) or "everybody" for x, _ in paths(self._rule)],
                "arm": [self._arms.labels[arm] for _, arm in paths(self._rule)],
                "n_obs": self._sizes,
                "share": self._shares,
            }
        )

    @documented
    def summary(self, level: float = 0.95, *, digits: int | None = None) -> Summary:
        """The leaves, and the rule's gain over giving each arm to everybody.

        Parameters
        ----------
        $level
        digits : int, optional
            The number of decimal places. By default numbers have four significant digits.
        """
        values = [self.value_over(arm) for arm in self._arms.labels]
        gains, widest = pd.concat([x.tidy(level) for x in values]), min(values, key=lambda x: x.df)
        source = "" if widest.df == float("inf") else f", from {widest._distribution} or more, by gain"
        leaves = self.leaves().assign(arm=self._given)
        notes = merged([note("Intervals", "level", f"{100 * level:g}%{source}.")], self.value.findings)
        return Summary(self.title, [leaves, gains.rename(columns={"term": "gain"})], notes, digits)

    @documented
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the tree, with each leaf's arm and share.

        Parameters
        ----------
        $ax
        """
        from gkrls_causal.results.trees import Leaf, draw_tree

        leaves = zip(paths(self._rule), self._given, self._shares, strict=True)
        boxes = [Leaf(self._words(path), f"{text}\n{share:.1%}", arm) for (path, arm), text, share in leaves]
        return draw_tree(boxes, ax)

    def _words(self, path: Path) -> tuple[str, ...]:
        return tuple(question.in_words(self._schema, answer) for question, answer in path)

    @property
    def _given(self) -> list[str]:
        return [f"{self._arms.title} = {self._arms.labels[arm]!r}" for _, arm in paths(self._rule)]
