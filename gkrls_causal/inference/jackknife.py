"""The jackknife variance of a linear score's root: HC3 for rows, and CR3 for clusters.

Without cluster g the root moves by (I - B J_g)^-1 B psi_g, where B is the bread and J_g the cluster's part of
minus the Jacobian. The nuisance predictions stay, since none was fitted to its own row's cluster. Where one
cluster alone determines a term, no residual is left, and the working model's variance stands in.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import eig

from gkrls_causal.arrays import Indices, Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.inference.sandwich import group_totals, membership, over_clusters
from gkrls_causal.inference.influence import column, squares
from gkrls_causal.inference.scores import Root
from gkrls_causal.inference.working_model import WorkingModel

_ALONE = 1e-7
_NEGLIGIBLE_LEVERAGE = 1e-4
_MOST_FLOATS = 2e7


def jackknife(rows: Rows, model: WorkingModel) -> Matrix:
    if model.role is None:
        return rows.sum(partial(_by_rows, model))
    has_basis = model.root.score(rows.take(np.zeros(1, int))).basis is not None
    heavy = _heavy_clusters(rows, model.root, model.role) if has_basis else np.empty(0, int)
    total = _term_by_term(rows, model, model.role, heavy)
    total = total + _jointly(rows, model, model.role, heavy) if len(heavy) else total
    return np.asarray(total * (1 - 1 / model.n_units))


def _moves(influence: Matrix, leverage: Matrix) -> Matrix:
    return np.asarray(influence / np.where(np.abs(1 - leverage) > _ALONE, 1 - leverage, np.inf))


def _by_rows(model: WorkingModel, block: Block) -> Matrix:
    root = model.root
    leverage = root.leverage(block)
    borrowed = model.variance * squares(root.loadings(block) * (np.abs(1 - leverage) <= _ALONE))
    return np.asarray(squares(_moves(root.influence(block), leverage)) + borrowed)


def _term_by_term(rows: Rows, model: WorkingModel, role: Role, heavy: Indices) -> Matrix:
    """Exact if the Jacobian is diagonal. Along a basis, it serves for the clusters of slight leverage."""
    root, size = model.root, len(model.root.theta)

    def totals(block: Block, members: sparse.csr_array) -> Matrix:
        influence, leverage = root.influence(block), root.leverage(block)
        leverage = np.broadcast_to(leverage * leverage.shape[1] / size, influence.shape)
        return np.asarray(members @ np.hstack([influence * ~np.isin(block[role], heavy)[:, None], leverage]))

    codes = partial(column, role)
    return over_clusters(rows, totals, codes, lambda x: squares(_moves(*np.hsplit(x, 2))), model.sizes)


def _heavy_clusters(rows: Rows, root: Root, role: Role) -> Indices:
    """Those of most leverage, as many as there is room to hold a Jacobian for."""
    codes, leverage = group_totals(rows, root.leverage, partial(column, role))
    order = np.argsort(-np.abs(leverage[:, 0]), kind="stable")[: int(_MOST_FLOATS / len(root.theta) ** 2)]
    return np.sort(codes[order[np.abs(leverage[order, 0]) > _NEGLIGIBLE_LEVERAGE]])


def _jointly(rows: Rows, model: WorkingModel, role: Role, heavy: Indices) -> Matrix:
    root, size = model.root, len(model.root.theta)

    def sums(block: Block) -> tuple[Matrix, Matrix]:
        score = root.score(block)
        leverage, totals = np.zeros((len(heavy), size, size)), np.zeros((len(heavy), size))
        assert score.basis is not None and score.z is not None
        carried = score.z @ root.bread.T * (-score.columns(score.slope) * block[WEIGHT][:, None])
        found, members = membership(block[role])
        is_heavy = np.isin(found, heavy)
        members, at = members[is_heavy], np.searchsorted(heavy, found[is_heavy])
        for j in range(size):
            leverage[at, :, j] = members @ (carried * score.basis[:, [j]])
        totals[at] = members @ root.influence(block)
        return leverage, totals

    leverage, totals = rows.sum(sums)
    rest, borrowed = np.eye(size) - leverage, np.zeros((size, size))
    for g in np.flatnonzero(np.abs(np.linalg.det(rest)) <= _ALONE):
        values, left, right = eig(rest[g], left=True)
        left, right = (x[:, np.abs(values) <= _ALONE] for x in (left.conj(), right))
        alone = (right @ np.linalg.solve(left.T @ right, left.T)).real
        rest[g], totals[g] = rest[g] + alone, totals[g] - alone @ totals[g]
        borrowed += model.covariance(_of_cluster(rows, root.loadings, role, heavy[g]) @ alone.T)
    return squares(np.linalg.solve(rest, totals[:, :, None])[:, :, 0]) + borrowed


def _of_cluster(rows: Rows, values: Callable[[Block], Matrix], role: Role, code: int) -> Matrix:
    return np.vstack(rows.sum(lambda block: [values(block)[block[role] == code]]))
