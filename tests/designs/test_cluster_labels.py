"""A clustered fit's later analyses."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from gkrls_causal import dml_plr


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 3)), columns=["y", "d", "x"])
    return frame.assign(unit=np.repeat(np.arange(60), 10))


def test_a_sensitivity_analysis_of_a_clustered_fit_exports_its_table(panel):
    result = dml_plr("y", "d", ["x"], data=panel, cluster="unit", learner=LinearRegression())
    assert not result.warnings
    assert r"\begin{tabular}" in result.sensitivity().to_latex()
    assert "|" in result.sensitivity().to_markdown()
