"""`dml_pliv` and `dml_late` against DoubleML, statsmodels and dense formulas."""

import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from statsmodels.sandbox.regression.gmm import IV2SLS

from gkrls_causal import DataWarning, compare, dml_ate, dml_late, dml_pliv, dml_plr
from tests.designs.test_doubleml import assert_same, reference
from tests.findings import codes, finding, warns
from tests.studies import COVARIATES, instrumented, linear, logistic, paper

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning", "error::RuntimeWarning")

FRAME = instrumented()
BOTH = ["dose", "other"]
PLAIN = {"vcov": "sandwich"}


def late(frame=FRAME, X=COVARIATES, **options):
    learners = linear(treatment_learner=logistic(), instrument_learner=logistic())
    return dml_late("y", "took", "z", X, data=frame, **learners | options)


def pliv(frame=FRAME, d="amount", z="dose", X=COVARIATES, y="y_amount", **options):
    return dml_pliv(y, d, z, X, data=frame, **linear() | options)


@pytest.mark.parametrize("z", ["dose", BOTH])
@pytest.mark.parametrize(
    "learner", [LinearRegression(), RandomForestRegressor(3, max_depth=4, random_state=1)]
)
def test_pliv_equals_doubleml(z, learner):
    frame = FRAME.assign(y=FRAME.y_amount)
    ours = pliv(z=z, learner=learner)
    assert_same(ours, reference(doubleml.DoubleMLPLIV, frame, ours.folds, *[learner] * 3, d="amount", z=z))


@pytest.mark.parametrize("clusters", [["village"], ["village", "year"]])
def test_clustered_pliv_equals_doubleml_if_clusters_are_of_one_size(clusters):
    village, year = np.divmod(np.arange(600), 20)
    frame, learners = FRAME.assign(y=FRAME.y_amount, village=village, year=year), [LinearRegression()] * 3
    ours = pliv(frame, cluster=clusters, **PLAIN)
    theirs = reference(
        doubleml.DoubleMLPLIV, frame, ours.folds, *learners, d="amount", z="dose", clusters=clusters
    )
    assert_same(ours, theirs, n_clusters=[30, 20][len(clusters) - 1])


@pytest.mark.filterwarnings("ignore:Propensity predictions")
@pytest.mark.parametrize(
    ("took", "subgroups", "kind"),
    [
        (FRAME.took, (True, True), "two-sided"),
        (FRAME.took * FRAME.z, (False, True), "no always-takers"),
        (FRAME.took | FRAME.z, (True, False), "no never-takers"),
    ],
)
@pytest.mark.parametrize("chance", [logistic(), RandomForestClassifier(3, max_depth=2, random_state=1)])
def test_the_late_equals_doubleml_and_detects_the_kind_of_noncompliance(took, subgroups, kind, chance):
    frame = FRAME.assign(took=took)
    ours = late(frame, treatment_learner=chance, instrument_learner=chance)
    options = {"subgroups": dict(zip(("always_takers", "never_takers"), subgroups, strict=True))}
    learners = LinearRegression(), chance, chance
    assert_same(
        ours, reference(doubleml.DoubleMLIIVM, frame, ours.folds, *learners, d="took", z="z", **options)
    )
    assert finding(ours, "compliance").values["kind"] == kind


def two_stage(y, d, z, weight):
    """The coefficients and their HC0 covariance."""
    fitted = z @ np.linalg.solve(z.T @ (weight[:, None] * z), z.T @ (weight[:, None] * d))
    bread = np.linalg.inv(fitted.T @ (weight[:, None] * d))
    theta = bread @ (fitted.T @ (weight * y))
    scores = fitted * (weight * (y - d @ theta))[:, None]
    return theta, bread @ scores.T @ scores @ bread.T


@pytest.mark.parametrize(
    ("estimator", "d", "z"),
    [
        (dml_late, ["took"], ["z"]),
        (dml_pliv, ["took"], ["z"]),
        (dml_pliv, ["amount"], BOTH),
        (dml_pliv, ["amount", "second"], BOTH),
        (dml_pliv, ["amount", "second"], [*BOTH, "year"]),
    ],
)
def test_without_covariates_both_are_two_stage_least_squares(estimator, d, z, recwarn):
    # Left unadjusted the instruments are confounded, and may well be said to disagree.
    y = "y" if d == ["took"] else "y_amount"
    columns = [FRAME[y].to_numpy(), *(sm.add_constant(FRAME[x]).to_numpy(float) for x in (d, z))]
    arrays = estimator(FRAME[y].to_numpy(), FRAME[d].to_numpy(), FRAME[z].to_numpy())
    assert_allclose(arrays.values, IV2SLS(*columns).fit().params[1:], rtol=1e-10)
    weighted = estimator(y, d, z, data=FRAME, sample_weight="w", **PLAIN)
    theta, covariance = two_stage(*columns, FRAME.w.to_numpy())
    assert_allclose(weighted.values, theta[1:], rtol=1e-10)
    assert_allclose(weighted.covariance, covariance[1:, 1:], rtol=1e-9)
    assert "no_covariates" in codes(weighted)


def test_the_first_stage_is_weighted_least_squares_with_clustered_errors():
    result = pliv(z=BOTH, cluster="village", sample_weight="w", **PLAIN)
    left, first = result.residuals(), result.first_stage()
    v = left[["instrument_dose", "instrument_other"]].to_numpy()
    options = {"groups": FRAME.village, "use_correction": False}
    expected = sm.WLS(left.treatment, v, FRAME.w).fit(cov_type="cluster", cov_kwds=options)
    covariance, gram = expected.cov_params().to_numpy() * 30 / 29, v.T @ (FRAME.w.to_numpy()[:, None] * v)
    assert first.terms == ("dose", "other")
    assert_allclose(first.values, expected.params)
    assert_allclose(first.covariance, covariance)
    assert first.f_statistic == pytest.approx(
        first.values @ gram @ first.values / np.trace(covariance @ gram)
    )


def test_several_treatments_have_a_joint_first_stage_and_an_f_given_the_others():
    result = pliv(d=["amount", "second"], z=BOTH, **PLAIN)
    left, first = result.residuals(), result.first_stage()
    v, w = left.filter(like="instrument").to_numpy(), left.filter(like="treatment").to_numpy()
    slopes = np.linalg.lstsq(v, w)[0]
    moves = np.hstack([v @ np.linalg.inv(v.T @ v) * e[:, None] for e in (w - v @ slopes).T])
    assert first.terms == ("dose on amount", "other on amount", "dose on second", "other on second")
    assert_allclose(first.values, slopes.T.ravel())
    assert_allclose(first.covariance, moves.T @ moves)
    # Each is well predicted, but by the same mix of the instruments.
    alike = FRAME.assign(second=FRAME.amount + np.random.default_rng(0).normal(size=600))
    with warns("weak_instrument"):
        assert pliv(alike, ["amount", "second"], BOTH).first_stage().f_statistic.max() < 10


@pytest.mark.parametrize("options", [{}, {"cluster": "village", "sample_weight": "w", "n_repeats": 3}])
def test_the_first_stage_of_the_late_is_the_instruments_ate_on_the_treatment(options):
    first = late(**PLAIN, **options).first_stage()
    expected = dml_ate("took", "z", COVARIATES, data=FRAME, learner=logistic(), **PLAIN, **options)
    assert (first.estimate, first.std_error) == pytest.approx((expected.estimate, expected.std_error))


@pytest.mark.parametrize("balance_on", ["covariates", "outcome"])
def test_with_kernel_balancing_the_late_is_a_ratio_whose_top_is_that_of_dml_ate(balance_on):
    options = {"data": FRAME, "learner": paper(sketch_size=12), "balancing": "kbal", "balance_on": balance_on}
    result, top = dml_late("y", "took", "z", COVARIATES, **options), dml_ate("y", "z", COVARIATES, **options)
    found, z = result.nuisance, FRAME.z
    residual = FRAME.took - np.where(z, found.treatment_1, found.treatment_0)
    bottom = np.mean(found.treatment_1 - found.treatment_0 + (2 * z - 1) * top.nuisance.weight * residual)
    assert result.estimate == pytest.approx(top.estimate / bottom)
    assert_allclose(result.balance(), top.balance())


def test_under_full_compliance_the_late_is_the_ate():
    result = late(FRAME.assign(took=FRAME.z))
    expected = dml_ate("y", "z", COVARIATES, data=FRAME, **linear(treatment_learner=logistic()))
    assert result.conf_int() == pytest.approx(expected.conf_int())
    assert result.first_stage().f_statistic == np.inf
    assert result.robust_conf_set() == [pytest.approx(expected.conf_int(), rel=0.02)]


@pytest.mark.parametrize("fit", [late, lambda frame, **x: pliv(frame, "took", "z", y="y", **x)])
def test_labels_and_the_direction_of_the_instrument_change_nothing(fit):
    folds, kind = np.arange(600) % 3, {"z": {0: "turned down", 1: "offered"}, "took": {0: "no", 1: "yes"}}
    expected, found = fit(FRAME, folds=folds), fit(FRAME.replace(kind), folds=folds, treated="yes")
    assert found.conf_int() == pytest.approx(expected.conf_int())
    assert_allclose(found.robust_conf_set(), expected.robust_conf_set())
    assert found.first_stage().estimate == pytest.approx(-expected.first_stage().estimate)
    if fit is late:
        assert_allclose(found.compliers(), expected.compliers(), atol=1e-9)


def test_a_groups_effect_is_the_ratio_in_its_own_rows():
    result = pliv()
    left, groups = result.residuals(), result.group_effects(FRAME.region)
    sums = left[["outcome", "treatment"]].mul(left.instrument, axis=0).groupby(FRAME.region).sum()
    assert_allclose(groups.values, sums.outcome / sums.treatment)


def test_the_projection_of_the_late_is_two_stage_least_squares_on_its_scores():
    result = late(instrumented(2000), **PLAIN)
    frame, found = instrumented(2000), result.nuisance

    def score(column, name):
        low, high, e = found[f"{name}_0"], found[f"{name}_1"], found.propensity
        return (
            high - low + frame.z * (column - high) / e - (1 - frame.z) * (column - low) / (1 - e)
        ).to_numpy()

    basis = sm.add_constant(frame.c).to_numpy()
    top, bottom = score(frame.y, "outcome"), score(frame.took, "treatment")
    theta, covariance = two_stage(top, bottom[:, None] * basis, basis, np.ones(2000))
    projection = result.best_linear_projection("c")
    assert_allclose(projection.values, theta)
    assert_allclose(projection.covariance, covariance)


def test_the_effect_in_a_subset_is_two_stage_least_squares_on_its_residuals():
    result, inside = pliv(sample_weight="w", **PLAIN), (FRAME.a > 0).to_numpy()
    left, found = result.residuals()[inside], result.effect(subset=inside)
    u, w, v = left.outcome.to_numpy(), left[["treatment"]].to_numpy(), left[["instrument"]].to_numpy()
    theta, covariance = two_stage(u, w, v, FRAME.w[inside].to_numpy())
    assert_allclose(found.values, theta)
    assert_allclose(found.covariance, covariance)
    first = sm.WLS(w, v, FRAME.w[inside].to_numpy()).fit(cov_type="HC0")
    assert found.first_stage().f_statistic == pytest.approx(first.tvalues[0] ** 2)


def test_the_late_in_a_subset_is_the_ratio_of_the_instruments_effects_there():
    inside, options = (FRAME.a > 0).to_numpy(), {"propensity": "e", "instrument_learner": None}
    result = late(**options)
    fitted, z, e = result.nuisance, FRAME.z, FRAME.e

    def effect(seen, name):
        low, high = fitted.filter(like=name).to_numpy().T
        return np.mean((high - low + z * (seen - high) / e - (1 - z) * (seen - low) / (1 - e))[inside])

    expected = effect(FRAME.y, "outcome") / effect(FRAME.took, "treatment")
    assert result.effect(subset=inside).estimate == pytest.approx(expected)


def test_a_group_that_the_instrument_does_not_move_is_named():
    frame = FRAME.assign(amount=np.where(FRAME.region == "west", FRAME.second + FRAME.dose / 2, FRAME.amount))
    result = pliv(frame, X=[*COVARIATES, "region"])
    with pytest.warns(DataWarning, match="weak for the group 'west':"):
        result.group_effects("region")
    with pytest.warns(DataWarning, match=r"weak for the term.*'region\[west\]'"):
        result.best_linear_projection("region")


def test_the_allowance_for_unseen_events_does_not_grow_as_compliance_falls():
    frame = FRAME.assign(y=(np.arange(600) % 100 == 0) * 1)
    with pytest.warns(DataWarning, match="few events|of the estimate's variance"):
        ratios, effects = (
            [
                estimator(*names, COVARIATES, data=frame, propensity="e", **linear(), **more)
                for more in ({}, PLAIN)
            ]
            for estimator, names in [(dml_late, ("y", "took", "z")), (dml_ate, ("y", "z"))]
        )
    added = [np.diff([x.std_error**2 for x in pair]) for pair in (ratios, effects)]
    assert added[0] * ratios[0].first_stage().estimate ** 2 == pytest.approx(added[1])


def test_compliers_are_described_as_the_hidden_types_are():
    rng, n = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"a": rng.normal(size=n), "g": rng.choice(["x", "y", "w"], n)})
    frame["z"] = rng.binomial(1, stats.logistic.cdf(frame.a))
    taste = frame.a + (frame.g == "x") + rng.normal(size=n)
    kind = np.select([taste > 1.5, taste > -0.5], ["always_takers", "compliers"], "never_takers")
    frame["took"] = (taste + 2 * frame.z > 1.5).astype(int)
    frame = frame.assign(y=frame.took + taste, b=(frame.a + rng.normal(size=n)).mask(rng.random(n) < 0.3))
    table = late(frame, ["a", "b", "g"], missing="indicator", n_folds=2).compliers()
    columns = frame[["a", "b"]].assign(**{f"g[{x}]": frame.g == x for x in "wxy"})
    truth = columns.groupby(kind).mean().assign(**{"(share)": pd.Series(kind).value_counts(normalize=True)}).T
    assert_allclose(table["all"][1:], columns.mean().astype(float))
    for name in truth:
        assert ((table[name] - truth[name]).abs() < 3 * table[f"{name}_se"]).all()
        assert table[f"{name}_se"].max() < 0.06


def test_a_type_that_the_data_rule_out_has_no_means():
    result = late(FRAME.assign(took=FRAME.took * FRAME.z), **PLAIN)
    table, first = result.compliers(), result.first_stage()
    assert table.always_takers.iloc[0] == 0 and table.always_takers[1:].isna().all()
    assert table.iloc[0, 1:3].tolist() == pytest.approx([first.estimate, first.std_error])


def test_balance_is_across_the_instrument():
    options = {"data": FRAME, **linear(treatment_learner=logistic())}
    assert_allclose(late().balance(), dml_ate("y", "z", COVARIATES, **options).balance())
    for z in ("z", "dose"):
        expected = dml_plr("y", z, COVARIATES, data=FRAME, **linear()).balance()
        assert_allclose(pliv(d="took" if z == "z" else "amount", z=z).balance(), expected)
    result = pliv(z=BOTH)
    combined = FRAME[BOTH] @ result.first_stage().values
    assert_allclose(result.balance().correlation_before, FRAME[COVARIATES].corrwith(combined))


def test_the_defaults_find_the_effect_under_nonlinear_confounding_and_warn_of_nothing():
    frame = instrumented(1000, seed=1)
    bend = 2 * np.cos(2 * frame.c)
    frame = frame.assign(
        dose=frame.dose + bend, amount=frame.amount + bend, y_amount=frame.y_amount + 3 * bend
    )
    results = {
        "PLIV": dml_pliv("y_amount", "amount", "dose", COVARIATES, data=frame),
        "LATE": dml_late("y", "took", "z", COVARIATES, data=frame),
        "Linear": pliv(frame),
    }
    assert [abs(x.estimate - 2) < 2.5 * x.std_error for x in results.values()] == [True, True, False]
    assert compare(results).tidy().term.tolist() == ["amount", "took", "amount"]
    assert "Anderson-Rubin" in results["LATE"]._repr_html_()
