"""The solver on scores whose Jacobian is not symmetric, and the joint covariance of separate roots."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

from gkrls_causal import InputError
from gkrls_causal.compute.rows import CHUNK_ROWS, ROW, WEIGHT, MemoryRows, Role
from gkrls_causal.inference.influence import clustering
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.variance import solve

VILLAGE = Role("village")


def instrumented(n=400, weighted=True):
    """Two confounded treatments. The second instrument moves both, and the first only one."""
    rng = np.random.default_rng(0)
    z, village = rng.normal(size=(n, 2)), rng.permutation(n) % 25
    hidden = rng.normal(size=n) + rng.normal(size=25)[village]
    d = z @ [[1.0, 0.0], [1.5, 0.7]] + hidden[:, None] / 2 + rng.normal(size=(n, 2)) / 2
    weight = np.exp(rng.normal(size=n) / 2 * weighted)
    y = d @ [1.0, -2.0] + hidden * (1 + np.abs(z[:, 0]))
    return {ROW: np.arange(n), WEIGHT: weight / weight.mean(), VILLAGE: village, "y": y, "d": d, "z": z}


def score(block):
    return LinearScore(slope=-1.0, offset=block["y"], basis=block["d"], instruments=block["z"])


def dense(block, kept=slice(None)):
    """theta = (Z'WD)^-1 Z'Wy, and each row's influence on it."""
    y, d, z = block["y"][kept], block["d"][kept], (block["z"] * block[WEIGHT][:, None])[kept]
    theta = np.linalg.solve(z.T @ d, z.T @ y)
    return theta, np.linalg.solve(z.T @ d, z.T * (y - d @ theta)).T


def sandwich(influence, codes=None):
    if codes is None:
        return influence.T @ influence
    totals = np.array([influence[codes == code].sum(axis=0) for code in np.unique(codes)])
    return totals.T @ totals * len(totals) / (len(totals) - 1)


def plain(rows, roles=()):
    return clustering(rows, roles, "sandwich")


def test_two_instruments_give_the_estimate_of_two_stage_least_squares():
    block = instrumented(weighted=False)
    found = solve(rows := MemoryRows(block), score, plain(rows))
    assert_allclose(found.values, IV2SLS(block["y"], block["d"], block["z"]).fit().params, rtol=1e-10)


@pytest.mark.parametrize("n", [400, 2 * CHUNK_ROWS + 1])
@pytest.mark.parametrize("roles", [(), (VILLAGE,)])
def test_two_instruments_give_the_dense_sandwich(n, roles):
    block = instrumented(n)
    theta, influence = dense(block)
    found = solve(rows := MemoryRows(block), score, plain(rows, roles))
    assert_allclose(found.values, theta, rtol=1e-10)
    assert_allclose(found.covariance, sandwich(influence, block[VILLAGE] if roles else None), rtol=1e-9)
    assert_allclose(Root.find(rows, score).influence(block), influence, atol=1e-12)


@pytest.mark.parametrize("roles", [(), (VILLAGE,)])
def test_the_small_sample_variance_is_that_of_refitting_without_each_unit(roles):
    block = instrumented(200)
    codes = block[VILLAGE if roles else ROW]
    moves = np.array([dense(block, codes != code)[0] for code in np.unique(codes)]) - dense(block)[0]
    rows = MemoryRows(block)
    found = solve(rows, score, replace(clustering(rows, roles), small_sample="always"))
    assert_allclose(found.covariance, moves.T @ moves * (1 - 1 / 25 if roles else 1), rtol=1e-8)


@pytest.mark.parametrize("mixing", [[[0, 1], [1, 0]], [[1e9, 0], [0, -1e-9]], [[1, 2], [-3, 1]]])
def test_recombining_the_instruments_changes_nothing(mixing):
    block = instrumented()
    clusters = clustering(MemoryRows(block), [VILLAGE])
    before, after = (
        solve(MemoryRows(block | {"z": block["z"] @ x}), score, clusters) for x in (np.eye(2), mixing)
    )
    for name in ("values", "covariance", "df"):
        assert_allclose(getattr(after, name), getattr(before, name), rtol=1e-8)


def test_instruments_that_repeat_each_other_are_refused():
    block = instrumented()
    rows = MemoryRows(block | {"z": block["z"][:, [0, 0]] * [1, 3]})
    with pytest.raises(InputError, match="cannot be told apart"):
        solve(rows, score, plain(rows))


def test_a_constant_beside_a_term_leaves_its_two_way_variance_unchanged():
    block = instrumented() | {(year := Role("year")): np.arange(400) % 23}
    clusters = clustering(rows := MemoryRows(block), [VILLAGE, year])
    alone = solve(rows, lambda x: LinearScore(-1.0, x["y"]), clusters)
    for constant in (0.1, 1 / 3, 1.0, 7.7):
        block["both"] = np.column_stack([block["y"], np.full(400, constant)])
        found = solve(rows, lambda x: LinearScore(-1.0, x["both"], loading=np.eye(2)[:1]), clusters)
        assert_allclose(found.covariance, np.diag([alone.covariance.item(), 0]), rtol=1e-10)
