"""The plot of a treatment rule."""

from gkrls_causal.analyses.policy.tree import PolicyTree
from gkrls_causal.annotations import Axes
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.plots.arguments import require


@documented
def policy_tree(tree: PolicyTree, *, ax: Axes | None = None) -> Axes:
    """A treatment rule as a tree, with each leaf's arm and its share of the target population.

    Parameters
    ----------
    tree : PolicyTree
        From a result's `policy_tree` method.
    $ax

    Returns
    -------
    Axes

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate, plots
    >>> ax = plots.policy_tree(dml_ate(y, d, X).policy_tree(cost=2))
    """
    require("tree", tree, PolicyTree, "what a result's policy_tree() gives")
    return tree.plot(ax)
