"""Families and terms that R's gKRLS cases do not cover, against mgcv's answers from reference/mgcv.R."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import gkrls
from gkrls_causal.engine.solvers import irls
from tests.conftest import REFERENCE

RECORDED = json.loads((REFERENCE / "mgcv.json").read_text())
KERNEL = " + kernel(x1, x2, x3)"
MODELS = {
    "gamma_log": ("y_gamma ~ b" + KERNEL, {"family": "gamma"}),
    "gamma_inverse": ("y_gamma ~ b" + KERNEL, {"family": "gamma", "link": "inverse"}),
    "negative_binomial": ("y_overdispersed ~ b" + KERNEL, {"family": "negative_binomial"}),
    "cloglog": ("y_binary ~ b" + KERNEL, {"family": "binomial", "link": "cloglog"}),
    "offset": ("y_events ~ b + offset(log(exposure))" + KERNEL, {"family": "poisson"}),
    "random_slope": ("y_slopes ~ b + re(county) + re(county, slope=x2)" + KERNEL, {}),
    "splines": ("y ~ b + s(x1) + s(income, k=6)", {}),
    "weighted_logit": ("y_binary ~ b" + KERNEL, {"family": "binomial"}),
}


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_fit_equals_mgcv(name, careful, train, monkeypatch):
    if careful:
        monkeypatch.setattr(irls, "_PERFORMANCE_STEPS", 0)
    frame = train.join(pd.read_csv(REFERENCE / "mgcv_outcomes.csv"))
    (formula, options), expected = MODELS[name], RECORDED[name]
    model = gkrls(formula, bandwidth="paper", landmarks=np.arange(40), **options)
    model.fit(frame, sample_weight="w" if name == "weighted_logit" else None)
    predictions, b = model.predict_interval(frame.head(15)), model.tidy().set_index("term").loc["b"]
    assert model.converged_
    assert_allclose([model.edf_, model.scale_], [expected["edf"], expected["scale"]], rtol=1e-3)
    assert_allclose([b.estimate, b.std_error], expected["b"], rtol=1e-3)
    assert_allclose(predictions.estimate, expected["prediction"], atol=1e-4 * frame[formula.split()[0]].std())
    assert_allclose(predictions.std_error, expected["prediction_se"], rtol=1e-3)
