"""A nuisance can be fitted to another's predictions."""

import numpy as np
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from gkrls_causal.compute.rows import FOLD, Role
from gkrls_causal.crossfit.nuisances import IteratedMean, Mean
from gkrls_causal.crossfit.options import Call, Options
from gkrls_causal.crossfit.reading import read_study
from gkrls_causal.learners.choice import as_learner

Y, D, INNER, OUTER = map(Role, ["y", "d", "inner", "outer"])


def test_an_iterated_mean_is_fitted_to_its_own_folds_model_and_never_sees_that_fold(frame):
    learner = as_learner(LinearRegression())
    study = read_study(Call(["a", "dose"], (Y, "y"), (D, "d"), "binary", [learner]), Options(data=frame))
    split = Mean("inner", Y, learner, INNER, lambda x: x[D] == 1).cross_fit(study, study.split(0))
    split = IteratedMean("outer", INNER, learner, OUTER, lambda x: x[D] == 0, ["a"]).cross_fit(study, split)
    block = split.data.rows.collect()
    for fold in np.unique(block[FOLD]):
        treated, controls = (frame[(block[FOLD] != fold) & (frame.d == arm)] for arm in (1, 0))
        inner = LinearRegression().fit(treated[["a", "dose"]], treated.y)
        outer = LinearRegression().fit(controls[["a"]], inner.predict(controls[["a", "dose"]]))
        assert_allclose(
            block[OUTER][block[FOLD] == fold, 0], outer.predict(frame[["a"]][block[FOLD] == fold])
        )
