"""The compiled loops and the solver behind adaptive fits, against dense formulas."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from gkrls_causal.compute import thin
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows, Role
from gkrls_causal.engine.adaptive import histograms, loops, ridge_functions, sweeps, training_sample
from gkrls_causal.engine.adaptive.bag import least_squares_shares
from gkrls_causal.engine.adaptive.mars import Bins
from gkrls_causal.engine.adaptive.members import Members
from gkrls_causal.engine.adaptive.projection_pursuit import Directions
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.single import Binomial, Gaussian
from gkrls_causal.engine.solvers.cells import CellFits, Shrinkage
from gkrls_causal.engine.solvers.secants import Secants
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.kernel import Inputs, Kernel
from gkrls_causal.engine.terms.linear import Intercept, Linear
from gkrls_causal.kernels.scaling import Scaling
from gkrls_causal.kernels.sketches import at_pivots


def squared_error(columns, y):
    columns = np.transpose(columns)
    return np.sum((y - columns @ np.linalg.lstsq(columns, y)[0]) ** 2)


def test_products_are_the_steps_hinges_and_lines_that_their_codes_name():
    x = np.random.default_rng(0).normal(size=(2, 200))
    bins = Bins.of(x)
    first, second = 10, bins.edges[1] + 20
    s, t = bins.knots.values[[first, second]]
    products = [
        (5 * first + loops.ABOVE, 5 * second + loops.RISE),
        (5 * first + loops.BELOW, 5 * second + loops.LINE),
        (5 * first + loops.FALL,),
        (),
    ]
    expected = [
        (x[0] > s) * np.maximum(x[1] - t, 0),
        (x[0] <= s) * x[1],
        np.maximum(s - x[0], 0),
        np.ones(200),
    ]
    assert_allclose(bins.knots.columns(x, products), expected)


def test_histograms_give_the_gains_of_least_squares():
    rng = np.random.default_rng(1)
    x = rng.integers(8, size=(3, 400)).astype(float)
    residual, parent = rng.normal(size=400) + (x[1] > 4), rng.uniform(0.5, 2, 400) * (x[0] > 1)
    bins = Bins.of(x)
    gains, best = histograms.scan_parents(
        parent[None], residual, bins.codes, bins.edges, bins.usual, bins.centres, bins.knots.values
    )
    for j in (1, 2):
        line, knots = [parent, parent * x[j]], np.arange(7) + 0.5
        base = squared_error(line, residual)
        steps = [base - squared_error([*line, parent * (x[j] > t)], residual) for t in knots]
        hinges = [base - squared_error([*line, parent * np.maximum(x[j] - t, 0)], residual) for t in knots]
        assert_allclose(gains[0, j], [max(steps), max(hinges), squared_error([parent], residual) - base])
        assert bins.knots.values[best[0, j, 0]] == knots[np.argmax(steps)]


def test_score_variances_follow_their_formula():
    rng = np.random.default_rng(2)
    raw, residual, (root, sampling) = (
        rng.normal(size=(3, 50)),
        rng.normal(size=50),
        rng.uniform(0.5, 2, (2, 50)),
    )
    columns = raw * root
    found = np.array([loops.score_variances(column, root, residual, sampling) for column in columns])
    means = np.average(raw, axis=1, weights=root**2)
    centred = (raw - means[:, None]) * root
    sizes = np.sum(centred**2, axis=1, keepdims=True)
    h, left = centred**2 / sizes, residual - centred * (centred @ residual)[:, None] / sizes
    assert_allclose(columns, centred)
    assert_allclose(found.T, [means, h @ sampling, np.sum(h * left**2 * (1 + 2 * h + 8 * h**2), axis=1)])


@pytest.mark.parametrize("seed", range(4))
def test_exchanges_reach_the_best_subset(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(7, 80)) + rng.normal(size=80)
    y, costs = x[1] - x[4] + 0.3 * x[5] + rng.normal(size=80), np.append(0, np.full(6, 6.0))
    matrix, chosen = np.vstack([x, y]) @ np.vstack([x, y]).T, np.arange(7) < 3
    sweeps.exchange(matrix, chosen, costs, np.full(7, 1e-9), 50)
    subsets = [[0, *rest] for size in range(7) for rest in combinations(range(1, 7), size)]
    best = min(subsets, key=lambda kept: squared_error(x[kept], y) + costs[kept].sum())
    assert np.flatnonzero(chosen).tolist() == best
    assert_allclose(matrix[-1, best], np.linalg.lstsq(x[best].T, y)[0])


def test_the_logits_working_problem_is_that_of_its_likelihood():
    eta, y = np.linspace(-8, 8, 200), np.arange(200) % 2 * 1.0
    residual, weight, loss, _ = training_sample._expand(y, np.zeros(200), eta, np.ones(200), True)
    chance = expit(eta)
    assert_allclose([weight, residual * weight], [chance * (1 - chance), y - chance], rtol=1e-10)
    assert loss == pytest.approx(sm.families.Binomial().deviance(y, chance), rel=1e-11)


@pytest.mark.parametrize("count", [2, 3, 7])
def test_thin_products_are_matrix_products(count):
    rng = np.random.default_rng(count)
    columns, vectors, weights = (rng.normal(size=x) for x in [(10, 1500), (count, 1500), (count, 10)])
    assert_allclose(thin.dot_products(vectors, columns), vectors @ columns.T)
    assert_allclose(thin.combinations(weights, columns), weights @ columns, atol=1e-12)


def test_secants_along_every_axis_correct_a_wrong_information():
    information, ridge, secants = np.array([1.0, 9.0, 40.0]), np.full(3, 0.5), Secants()
    for point in np.tri(4, 3, -1):
        secants.note(point, -information * point)
    assert_allclose(secants.step(lambda pull: pull, ridge, np.ones(3)), 1 / (information + ridge))


def test_elimination_gives_the_solution_and_the_diagonal_of_the_inverse():
    columns = np.random.default_rng(0).normal(size=(38, 60))
    gram = columns @ columns.T
    solution, diagonal = ridge_functions.solve_with_diagonal(gram.copy())
    assert_allclose(solution, np.linalg.solve(gram[:-1, :-1], gram[-1, :-1]))
    assert_allclose(diagonal, np.linalg.inv(gram[:-1, :-1]).diagonal())


def test_a_directions_tangents_are_its_derivatives():
    rng = np.random.default_rng(3)
    x = np.vstack([2 * rng.normal(size=(3, 40)), rng.integers(2, size=40)])

    def build(values):
        return Directions(
            np.arange(3), values[40:].reshape(2, 3), values[:40].reshape(2, 2, 10), np.array([0.4])
        )

    values = rng.normal(size=46)
    slopes = [(build(values + step)(x) - build(values - step)(x)) / 2e-6 for step in 1e-6 * np.eye(46)]
    assert_allclose(build(values).tangents(x), slopes, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_shares_minimise_the_loss_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    gaps = rng.normal(size=(3, 30))
    gram, pulls = gaps @ gaps.T, gaps @ (rng.normal(size=3) @ gaps)
    limit = {"type": "ineq", "fun": lambda w: 1 - w.sum()}
    best = minimize(
        lambda w: w @ gram @ w - 2 * pulls @ w, np.zeros(3), bounds=[(0, 1)] * 3, constraints=limit, tol=1e-12
    )
    assert_allclose(least_squares_shares(gram, pulls), np.append(1 - best.x.sum(), best.x), atol=1e-5)


@pytest.mark.parametrize(
    ("family", "theirs"),
    [(Gaussian("identity"), sm.families.Gaussian()), (Binomial("logit"), sm.families.Binomial())],
)
def test_each_training_set_gets_the_fit_of_its_own_rows_and_offset(family, theirs):
    rng, target, cell, n = np.random.default_rng(4), Role("y"), Role("cell"), 9000
    x, offsets, cells = rng.normal(size=n), rng.normal(size=(n, 3)) / 4, rng.integers(3, size=n)
    y, weight = 1.0 * (x + rng.logistic(size=n) > 0.5), rng.uniform(0.5, 1.5, n)
    rows = MemoryRows({ROW: np.arange(n), WEIGHT: weight, "x": x, target: y, cell: cells})
    design = Design.of([Intercept(), Linear(Variable("x", frozenset("x")), 0.0)])
    training = [[1, 2], [0, 2], [0, 1]]
    fits = CellFits(design, family, rows, target, cell, training)

    def shifts(block):
        return offsets[block[ROW]]

    found = fits.each(fits.fit(Shrinkage.of(design, {}), shifts), shifts)
    for k, own in enumerate(np.isin(cells, each) for each in training):
        fit = sm.GLM(y[own], sm.add_constant(x[own]), theirs, offsets[own, k], var_weights=weight[own]).fit()
        assert np.abs((found.coefficients[k] - fit.params) / fit.bse).max() < 0.02
        assert found.deviances[k] == pytest.approx(fit.deviance / weight.mean(), rel=1e-4)


def test_a_penalty_far_below_its_start_gets_the_dense_ridge_solution():
    """Without noise the penalty falls until the rounding of unwhitened sums would matter."""
    rng, target, cell, n = np.random.default_rng(5), Role("y"), Role("cell"), 3000
    x = rng.uniform(-1, 1, n)
    block = {ROW: np.arange(n), WEIGHT: np.ones(n), "x": x, target: np.sin(6 * x), cell: np.arange(n) % 2}
    inputs, scaling = Inputs([Variable("x", frozenset("x"))], {}), Scaling(np.zeros(1), np.eye(1))
    kernel = Kernel("k", inputs, scaling, at_pivots(np.linspace(-1, 1, 10)[:, None]))
    design = Design.of([Intercept(), kernel])
    fits = CellFits(design, Gaussian("identity"), MemoryRows(block), target, cell, [[1], [0]])
    assert not fits._pass.design.whitens
    joint, columns = fits.fit(Shrinkage.of(design, {})), design.matrix(block).dense
    system = np.vstack([columns, np.diag(np.sqrt(joint.ridge))])
    expected = np.linalg.lstsq(system, np.append(block[target], 0 * joint.ridge))[0]
    assert_allclose(columns @ joint.coefficients, columns @ expected, atol=1e-6)


def test_a_member_without_rows_leaves_the_kernel_to_fit_alone():
    # The few clusters of a cohort's comparisons can all be dealt to two cells.
    x, sets, ones = np.random.default_rng(0).normal(size=(3, 200)), np.arange(200) % 2, np.ones(200)
    sample = training_sample.TrainingSample(
        x=x, n_arms=0, plain=ones[None], offset=0 * ones, y=x[0], family=Gaussian("identity"), weight=ones,
        sampling=ones, clusters=[], rows=np.arange(200),
    )  # fmt: skip
    members = Members(sample, sets, [np.flatnonzero(sets != k) for k in range(2)], sets, 0)
    assert min(map(len, members.rows.values())) == 0
    assert members.fit_pilots_beside(lambda: "kernel") == "kernel"
    assert not members.products and not members.directions
