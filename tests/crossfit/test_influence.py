"""Every causal result has an influence function, and results on the same rows can be stacked."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gkrls_causal import (
    InputError,
    dml_ate,
    dml_did,
    dml_late,
    dml_panel,
    dml_pliv,
    dml_plr,
    dml_survival,
    dose_response,
    rlearner,
    stack,
)
from tests.studies import COVARIATES, aipw, instrumented, linear, logistic, paper, parametric

pytestmark = pytest.mark.filterwarnings("ignore")

X = COVARIATES
CALLS = {
    "plr": lambda t, **x: dml_plr("y", ["took", "amount"], X, data=t, **linear(**x)),
    "ate": lambda t, **x: dml_ate("y", "arm", X, data=t, **parametric(**x)),
    "att": lambda t, **x: dml_ate("y", "z", X, data=t, estimand="att", **parametric(**x)),
    "kbal": lambda t, **x: dml_ate("y", "z", X, data=t, balancing="kbal", **linear(**x)),
    "rlearner": lambda t, **x: rlearner("y", "z", X, data=t, effect_learner=paper(), **parametric(**x)),
    "pliv": lambda t, **x: dml_pliv("y", "amount", ["dose", "other"], X, data=t, **linear(**x)),
    "late": lambda t, **x: dml_late(
        "y", "took", "z", X, data=t, instrument_learner=logistic(), **parametric(**x)
    ),
    "dose": lambda t, **x: dose_response("y", "dose", X, data=t, **linear(**x)),
    "survival": lambda t, **x: dml_survival(np.exp(t.y / 4), t.c < 1, "z", data=t, horizon=2, **x),
}


@pytest.fixture(scope="module")
def table():
    return instrumented(400)


def sandwich(result, cluster=None):
    values = result.influence()
    if cluster is None:
        return (values.T @ values).to_numpy() / len(values) ** 2
    totals = values.groupby(np.asarray(cluster)).sum()
    return (totals.T @ totals).to_numpy() / len(values) ** 2 * len(totals) / (len(totals) - 1)


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "village", "sample_weight": "w"}], ids=["rows", "clusters"]
)
@pytest.mark.parametrize("name", CALLS)
def test_the_influence_gives_the_sandwich_covariance(table, name, options):
    result = CALLS[name](table, vcov="sandwich", **options)
    assert list(result.influence()) == list(result.labels)
    assert_allclose(sandwich(result, table.village if options else None), result.covariance, atol=1e-12)


def test_the_influence_of_the_ate_is_the_aipw_score_less_the_estimate(table):
    result = dml_ate("y", "z", X, data=table, **parametric())
    assert_allclose(
        result.influence()["z"], aipw(table.assign(d=table.z), result) - result.estimate, atol=1e-10
    )


def test_rows_that_were_left_out_have_no_influence_and_the_formula_still_holds(table):
    gaps = table.assign(a=table.a.mask(table.index < 30))
    result = CALLS["att"](gaps, missing="drop", vcov="sandwich").effect(subset=table.b > -1)
    influence = result.influence()["z"]
    assert ((influence == 0) == ((table.index < 30) | (table.b <= -1))).all()
    assert_allclose(sandwich(result), result.covariance)


def test_panels_and_curves_have_scores_whose_mean_is_the_estimate(table):
    unit, time = np.divmod(np.arange(400), 4)
    for result in (
        dml_panel(table.y, table.dose, unit=unit, time=time),
        dml_did(table.y, (unit < 40) & (time > 1), unit=unit, time=time),
        CALLS["dose"](table),
    ):
        assert_allclose(result.scores().mean(axis=0), result.estimate)


@pytest.mark.parametrize("cluster", [None, "village"])
def test_stacked_results_have_the_covariance_of_a_stacked_regression(table, cluster):
    kept = {"y": table.index < 300, "y_amount": table.index >= 100}
    results = {
        y: dml_pliv(
            y,
            "dose",
            table.dose + table.other,
            data=table,
            sample_weight=rows * table.w,
            cluster=cluster,
            vcov="sandwich",
        )
        for y, rows in kept.items()
    }
    parts = []
    for y, rows in kept.items():
        z, d = (sm.add_constant(x.to_numpy()) for x in (table.dose + table.other, table.dose))
        z = z * (rows * table.w).to_numpy()[:, None]
        bread = np.linalg.inv(z.T @ d)
        parts.append((z * (table[y] - d @ bread @ z.T @ table[y]).to_numpy()[:, None] @ bread.T)[:, 1])
    totals = pd.DataFrame(np.transpose(parts)).groupby(table[cluster] if cluster else table.index).sum()
    expected = (totals.T @ totals).to_numpy()
    found = stack(results)
    assert found.terms == ("y", "y_amount")
    assert_allclose(found.std_error, [x.std_error for x in results.values()])
    assert_allclose(
        found.covariance[0, 1] / found.std_error.prod(), expected[0, 1] / np.sqrt(expected.diagonal().prod())
    )


def test_a_curve_stacked_beside_itself_differs_from_it_by_nothing(table):
    curve = CALLS["dose"](table, cluster="village")
    both = stack({"a": curve, "b": curve})
    assert_allclose(both.covariance, np.tile(curve.covariance, (2, 2)), atol=1e-8)
    assert both.terms[0] == f"a: {curve.labels[0]}"


def test_the_stacked_effects_on_two_outcomes_give_the_effect_on_their_difference(table):
    fit = {
        y: dml_ate(y, "z", X, data=table.assign(gap=table.y - table.dose), **parametric())
        for y in ("y", "dose", "gap")
    }
    found = stack(fit).contrast("y", "dose")
    assert_allclose([found.estimate, found.std_error], [fit["gap"].estimate, fit["gap"].std_error])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: CALLS["att"](t[:300]), "different numbers of rows"),
        (lambda t: CALLS["att"](t[::-1]), "different indices"),
        (lambda t: CALLS["att"](t[::-1].reset_index(), cluster="village"), "another order"),
        (lambda t: CALLS["att"](t, cluster="year"), "not clustered alike"),
        (lambda t: CALLS["att"](t), "not clustered alike"),
        (lambda t: CALLS["att"](t).arm_means(), "no influence function"),
    ],
)
def test_results_that_do_not_line_up_are_refused(table, change, cause):
    with pytest.raises(InputError, match=cause):
        stack({"a": CALLS["att"](table, cluster="village"), "b": change(table)})


def test_the_targeting_curve_of_an_ate_is_the_mean_score_of_the_top_rows_less_that_of_all(table):
    result = dml_ate("y", "z", X, data=table, **parametric())
    scores = aipw(table.assign(d=table.z), result)[table.a.sort_values(ascending=False).index]
    expected = [scores[:n].mean() - scores.mean() for n in (100, 200, 300, 400)]
    assert_allclose(result.targeting_curve(table.a, n_points=4).estimate, expected, atol=1e-10)
    with pytest.raises(InputError, match="needs the ATE"):
        result.effect(estimand="att").targeting_curve(table.a)


def test_per_row_frames_line_up_with_a_shuffled_table(table):
    shuffled = table.sample(300, random_state=0)
    result = CALLS["att"](shuffled, cluster="village", vcov="sandwich")
    totals = result.influence()["z"].groupby(shuffled.village).sum()
    assert_allclose(totals @ totals / 300**2 * len(totals) / (len(totals) - 1), result.std_error**2)
    for frame in (result.nuisance, result.predictions(), result.residuals()):
        assert frame.index.equals(shuffled.index)
