"""The quick replication, judged by the pages that it writes, and the estimators that it compares with."""

import re
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from replication import fixed_effects, matching, monte_carlo
from replication.__main__ import RESULTS, STUDIES, main


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The path of a study's page, made on first use so that parallel workers do not each run every study."""
    folder = tmp_path_factory.mktemp("replication")

    def made(name):
        if not (folder / f"{name}.md").exists():
            main(["--quick", "--only", name, "--out", str(folder)])
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return folder / f"{name}.md"

    return made


def table(path, heading, index=0):
    """The table under a heading, without its Monte Carlo errors."""
    text = path.read_text(encoding="utf-8").split(f"## {heading}\n\n")[1].split("\n\n")[0]
    lines = [line[2:-2].replace(" | ", "|") for line in re.sub(r" ± \S+", "", text).splitlines()]
    return pd.read_csv(StringIO("\n".join(lines)), sep="|", skiprows=[1], thousands=",", index_col=index)


def test_the_error_on_three_hills_falls_with_the_rows_and_sketching_costs_little(page):
    errors = table(page("scaling"), "RMSE of predictions")
    assert errors["gKRLS (5)"].is_monotonic_decreasing
    # A fit with at most 60 effective parameters has about this error, for noise of SD 0.5.
    assert errors["gKRLS (5)"][10_000] < 0.5 * np.sqrt(60 / 10_000)
    assert errors["gKRLS (5)"][1_000] == pytest.approx(errors["KRLS"][1_000], rel=0.2)


def test_correlated_group_effects_bias_ols_but_not_a_kernel_beside_fixed_effects(page):
    errors = table(page("fixed_effects"), "RMSE on the nonlinear surface")["rho = 0.9"]
    omitted_variable_bias = 0.9 / (1 + 0.3)
    assert errors["OLS"] == pytest.approx(omitted_variable_bias, abs=0.2)
    assert errors["gKRLS, groups outside"] < omitted_variable_bias / 4


def test_bayesian_and_clustered_intervals_cover_more_as_in_the_supplement(page):
    independent = table(page("coverage"), "Independent errors (Table A.1)", [0, 1]).Coverage
    clustered = table(page("coverage"), "Clustered errors (Table A.2)", [0, 1]).Coverage
    assert independent["KRLS", "frequentist"] < independent["KRLS", "bayes"]
    assert independent["gKRLS + linear", "bayes"] == pytest.approx(0.931, abs=0.1)
    assert clustered["gKRLS", "bayes"] < clustered["gKRLS", "clustered"]


def test_a_small_sketch_hurts_only_when_the_groups_are_inside_the_kernel(page):
    errors = table(page("sketching"), "RMSE")
    assert errors["Groups outside"]["5"] == pytest.approx(errors["Groups outside"]["none"], rel=0.2)
    assert errors["Groups inside"]["1"] > 2 * errors["Groups inside"]["none"]


def test_the_cces_stand_in_converges_and_its_flexible_models_nest_the_controls(page):
    fits = table(page("cces"), "Fits", [0, 1])
    assert len(fits) == 4
    assert fits.Converged.all()
    assert fits.edf.between(1 + 16, fits.Rows / 10).all()


def test_on_the_vietnam_stand_in_the_kernel_estimates_are_near_least_squares(page):
    found = table(page("vietnam"), "The effect of insurance")
    assert (found.SE > 0).all()
    assert ((found.Estimate - found.Estimate["Polynomial"]).abs() < 2 * found.SE).all()


def test_kernel_balancing_balances_a_ratio_that_it_was_not_given(page):
    gaps = table(page("peacekeeping"), "Differences in means, in SDs of the whole sample")
    assert (gaps.loc["Mean balance"].drop("intensity") == 0).all()
    assert abs(gaps.intensity["kbal, b = 4"]) < gaps.intensity["Mean balance"] < gaps.intensity["Unadjusted"]


def test_the_search_has_the_least_bound_and_removes_most_hidden_imbalance(page):
    left = table(page("bias_bound"), "Share left after weighting")
    assert left["Bias bound"].drop("100").idxmin() == "searched"
    assert left["Imbalance on z"]["searched"] < 0.25


def test_lalonde_estimates_are_those_of_the_r_package(page):
    found = table(page("lalonde"), "The ATT, in dollars", [0, 1]).dropna(subset="R's estimate")
    assert len(found) == 7
    # A thousandth of the outcome's SD.
    np.testing.assert_allclose(found.Estimate, found["R's estimate"], atol=15)


@pytest.mark.parametrize("name", STUDIES)
def test_the_committed_page_is_from_the_full_mode_and_is_indexed(name):
    assert f"`python -m replication --only {name}`" in (RESULTS / f"{name}.md").read_text(encoding="utf-8")
    assert (RESULTS / f"{name}.png").exists()
    assert f"(results/{name}.md)" in (RESULTS.parent / "README.md").read_text(encoding="utf-8")


def test_quick_mode_refuses_to_overwrite_the_full_results(capsys):
    with pytest.raises(SystemExit):
        main(["--quick", "--out", str(RESULTS)])
    assert "overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("surface", fixed_effects.SURFACES.values())
def test_the_true_marginal_effect_is_the_slope_of_the_surface(surface):
    x1, x2 = np.random.default_rng(0).normal(size=(2, 20))
    slope = (surface(x1 + 1e-6, x2)[0] - surface(x1 - 1e-6, x2)[0]) / 2e-6
    np.testing.assert_allclose(slope, surface(x1, x2)[1], atol=1e-8)


def test_matching_takes_the_nearest_control_and_its_adjustment_is_exact_for_a_linear_outcome():
    rng = np.random.default_rng(0)
    X, treat = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 3)), rng.binomial(1, 0.4, 80)
    distances = cdist(X[treat == 1], X[treat == 0], "mahalanobis", VI=np.linalg.inv(np.cov(X.T)))
    weights = matching.nearest_neighbour_weights(X, treat)
    uses = np.bincount(distances.argmin(axis=1), minlength=distances.shape[1])
    np.testing.assert_array_equal(weights[treat == 0], uses)
    adjusted = matching.bias_adjusted(2 * treat + X @ [1, -2, 3], treat, X, weights)
    assert matching.weighted_gap(adjusted, treat, weights) == pytest.approx(2)


def test_coarsened_matching_weights_controls_to_the_treated_of_their_cell():
    X, treat = np.array([[0], [0], [0], [5], [5], [5], [10]]), np.array([1, 0, 0, 1, 1, 0, 1])
    np.testing.assert_allclose(matching.coarsened_exact_weights(X, treat), [1, 0.5, 0.5, 1, 1, 2, 0])


def test_the_monte_carlo_error_of_an_rmse_ratio_is_its_spread_over_experiments():
    shared, own = np.random.default_rng(0).normal(size=(2, 1000, 200))
    value, error = np.transpose(list(map(monte_carlo.rmse_ratio, shared + own, shared)))
    assert error.mean() == pytest.approx(value.std(), rel=0.1)
