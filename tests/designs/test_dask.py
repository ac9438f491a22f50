"""On worker processes that read Parquet, every answer equals the one in memory."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import InputError, dml_ate, dml_late, dml_pliv, dml_plr, dose_response, gkrls, rlearner
from tests.studies import linear, paper, study

NAMES = ["a", "b", "region"]
# Enough rows for several chunks in a partition, and for the folds to share a basis.
EDGES = [0, 0, 7, 9000, 21_000]


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Uneven partitions, one of them empty; "west" is only in the last, and clusters straddle them."""
    frame = study(EDGES[-1]).sort_values("region", ignore_index=True)
    frame.loc[::50, "w"] = 0
    frame["took"] = (frame.d * (frame.y > 0)).astype(int)
    folder = tmp_path_factory.mktemp("parquet")
    for number, (start, end) in enumerate(pairwise(EDGES)):
        frame[start:end].astype({"region": "string", "arm": "string"}).to_parquet(
            folder / f"{number}.parquet"
        )
    # One read for each file, since Dask would otherwise merge files this small.
    lazy = dd.from_map(pd.read_parquet, sorted(folder.iterdir()))
    assert lazy.map_partitions(len).compute(scheduler="synchronous").tolist() == np.diff(EDGES).tolist()
    return frame, lazy


@pytest.fixture
def held(tables):
    """The same partitions and passes, without the files or the scheduler's latency, for many small passes."""
    with dask.config.set(scheduler="synchronous"):
        yield tables[0], tables[1].persist()


def both(tables, estimator, d="d", **options):
    options = {"learner": paper(sketch_size=12), "n_folds": 2} | options
    return [estimator("y", d, NAMES, data=table, **options) for table in tables]


def assert_same(local, remote):
    assert remote.terms == local.terms
    assert_allclose(remote.values, local.values, rtol=1e-6, atol=1e-6 * np.abs(local.values).max())
    assert_allclose(remote.covariance, local.covariance, atol=1e-6 * local.covariance.max(), rtol=0)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (dml_plr, {"sample_weight": "w"}),
        (dml_ate, {"cluster": "village"}),
        (rlearner, {"cluster": "village", "propensity": "e"}),
    ],
)
def test_each_estimator_on_worker_processes(tables, dask_client, estimator, options):
    local, remote = both(tables, estimator, **options)
    assert_same(local, remote)
    assert remote.notes == local.notes
    assert_allclose(remote.predictions().compute(), local.predictions().dropna(), atol=1e-5)


def test_repeats_and_a_fixed_effect_that_some_partitions_lack(held):
    assert_same(
        *both(
            held,
            dml_plr,
            learner=gkrls("region + kernel(a, b)", bandwidth="paper", sketch_size=12),
            n_repeats=2,
        )
    )


def test_two_way_clusters_and_two_treatments(held):
    assert_same(*both(held, dml_plr, ["d", "dose"], cluster=["village", "year"]))


def test_diagnostics_and_heterogeneity(held):
    frame, lazy = held
    local, remote = both(held, rlearner, cluster="village")
    assert_same(local.group_effects("region"), remote.group_effects("region"))
    assert_same(local.best_linear_projection("a"), remote.best_linear_projection("a"))
    assert_same(local.calibration_test(), remote.calibration_test())
    assert_allclose(remote.sensitivity().conf_bounds, local.sensitivity().conf_bounds, rtol=1e-6)
    assert_allclose(remote.fit_scores(), local.fit_scores(), atol=1e-6)
    assert_allclose(remote.balance(), local.balance(), atol=1e-6)
    assert_allclose(remote.cate().compute(), local.cate(), atol=1e-6)
    assert_allclose(remote.cate(lazy).compute(), local.cate(frame), atol=1e-6)
    assert_allclose(remote.cate_interval().compute(), local.cate_interval(), atol=1e-6)
    with pytest.raises(InputError, match="needs all rows in memory"):
        remote.targeting_curve()


@pytest.mark.parametrize(("estimator", "z", "X"), [(dml_pliv, ["d", "dose"], None), (dml_late, "d", NAMES)])
@pytest.mark.filterwarnings("ignore:The instruments disagree")
def test_instruments(held, estimator, z, X):
    options = {"learner": paper(sketch_size=12), "n_folds": 2, "cluster": "village", "sample_weight": "w"}
    local, remote = (estimator("y", "took", z, X, data=table, **options) for table in held)
    assert_same(local, remote)
    assert_same(local.first_stage(), remote.first_stage())
    assert remote.notes == local.notes
    assert_allclose(remote.robust_conf_set(), local.robust_conf_set(), rtol=1e-6)
    if estimator is dml_late:
        assert_allclose(remote.compliers(), local.compliers(), atol=1e-6)
        assert_same(local.group_effects("region"), remote.group_effects("region"))


def test_dose_response(held):
    assert_same(*both(held, dose_response, "dose"))


def test_what_needs_memory_is_refused(held):
    frame, lazy = held
    with pytest.raises(InputError, match="LinearRegression needs its rows in memory"):
        dml_plr("y", "d", NAMES, data=lazy, **linear())
    with pytest.raises(InputError, match='balancing="kbal" needs all rows in memory'):
        dml_ate("y", "d", NAMES, data=lazy, balancing="kbal")
    with pytest.raises(InputError, match="must be given by column name"):
        dml_plr(frame.y, "d", NAMES, data=lazy)
