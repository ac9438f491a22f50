"""The one solver. Every estimand is the root of a weighted sum of scores that are linear in it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import ROW, Block, Role, Rows, length
from gkrls_causal.inference.clustering import UNSEEN_EVENTS, Clustering, PseudoEvents, squares
from gkrls_causal.inference.jackknife import jackknife
from gkrls_causal.inference.scores import LinearScore, Root, Solution
from gkrls_causal.inference.working_model import WorkingModel

# From this many degrees of freedom the plain sandwich serves: the corrections would widen it by about 5%.
_MANY_CLUSTERS = 50
# Among this many rows, by Kish's count, a few heavy ones leave the normal's tails as they are. It is about
# that of a trial with 25 rows in its smaller arm.
_MANY_ROWS = 100
# Cross-fitted residuals are out of sample already, so rows' leverage counts only if it adds this much.
_MATERIAL = 1.1

_INFLUENCE = Role("influence on a root")

_FACTOR = "The variance has the factor G / (G - 1), for G clusters."
_EFFECTIVE = "Degrees of freedom count the effective number of {}."
_JACKKNIFE = "The variance is the jackknife's ({}), which allows for leverage."


def solve(
    rows: Rows,
    score: Callable[[Block], LinearScore],
    clusters: Clustering,
    reported: Matrix | None = None,
    tested: Matrix | None = None,
) -> Solution:
    """The `reported` combinations of the root, by default its own terms, with their covariance.

    `tested` has the combinations of the root whose joint test needs degrees of freedom.
    """
    root = Root.find(rows, score)
    reported = np.eye(len(root.theta)) if reported is None else reported
    covariance, df, test_df = clusters.meat(rows, root.influence), np.array(clusters.df), clusters.df
    notes = [_FACTOR] * bool(clusters.roles)
    if clusters.corrects:
        models = [WorkingModel.fit(rows, root, role) for role in clusters.roles or [None]]
        effective = np.min([model.df(rows, reported) for model in models], axis=0)
        few = effective.min() < _MANY_CLUSTERS and (
            clusters.roles or _kish(rows, root, reported) < _MANY_ROWS
        )
        if clusters.insists or few:
            df, notes = effective, [_EFFECTIVE.format("clusters" if clusters.roles else "rows")]
            careful = clusters.combined(rows, root.influence, [jackknife(rows, model) for model in models])
            matters = careful.diagonal() > _MATERIAL * covariance.diagonal()
            if clusters.roles or clusters.insists or matters.any():
                covariance, notes = careful, [_JACKKNIFE.format("CR3" if clusters.roles else "HC3"), *notes]
            if tested is not None and len(tested):
                test_df = min(model.test_df(rows, tested) for model in models)
        if clusters.unseen:
            covariance = covariance + _of_unseen_events(rows, root, clusters.unseen)
            notes.append(UNSEEN_EVENTS)
    df = np.broadcast_to(df, len(reported))
    return Solution(reported @ root.theta, reported @ covariance @ reported.T, df, test_df, tuple(notes))


def used_jackknife(solution: Solution) -> bool:
    return any(_JACKKNIFE.format(kind) in solution.notes for kind in ("CR3", "HC3"))


def jointly(roots: Sequence[tuple[Rows, Root]], rows: Rows, clusters: Clustering) -> Solution:
    """Roots that were found apart, each on some of `rows`, side by side with their sandwich covariance."""
    found = [own.assign(partial(_with_influence, root)).collect([ROW, _INFLUENCE]) for own, root in roots]

    def influence(block: Block) -> Matrix:
        columns = []
        for own in found:
            at = np.searchsorted(own[ROW], block[ROW]) % length(own)
            columns.append(own[_INFLUENCE][at] * (own[ROW][at] == block[ROW])[:, None])
        return np.hstack(columns)

    return Solution(np.concatenate([x.theta for _, x in roots]), clusters.meat(rows, influence), clusters.df)


def _with_influence(root: Root, block: Block) -> Block:
    return {_INFLUENCE: root.influence(block)}


def _kish(rows: Rows, root: Root, reported: Matrix) -> float:
    def sums(block: Block) -> tuple[Vector, Vector]:
        sizes = np.abs(root.loadings(block) @ reported.T)
        return sizes.sum(axis=0), np.sum(sizes**2, axis=0)

    total, square = rows.sum(sums)
    return float(np.min(total[square > 0] ** 2 / square[square > 0], initial=np.inf))


def _of_unseen_events(rows: Rows, root: Root, unseen: PseudoEvents) -> Matrix:
    """The events are spread over an arm's rows by leverage, so that each group or term gets as many."""
    is_instrumented = root.score(rows.take(np.zeros(1, int))).full_slope is not None
    # Otherwise the weaker the instrument, the more events there would be.
    spread = Root.find(rows, lambda block: root.score(block).reduced) if is_instrumented else root

    def variance(block: Block) -> Matrix:
        events = np.abs(spread.leverage(block, of_outcome=True)) * unseen.squares[block[unseen.arm], None]
        return squares(root.loadings(block) * np.sqrt(events))

    return rows.sum(variance)
