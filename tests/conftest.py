import gc
from pathlib import Path

import pandas as pd
import pytest

from tests import advice
from tests.studies import study

TESTS = Path(__file__).parent
REFERENCE = TESTS / "reference"

# What `make check` leaves out, beside tests that are marked slow themselves or that need the Dask cluster.
# Each is the start of a test's path under tests/.
SLOW = (
    # The manual, the docstrings' examples, the tutorials and the replication
    "test_docs.py::test_examples_run",
    "test_docstrings.py::test_an_example_runs",
    "test_replication.py",
    "test_tutorials.py",
    # Every entry point, many times over
    "test_invariances.py",
    "crossfit/test_advice.py",
    "crossfit/test_bad_cells.py::test_a_bad_column",
    "crossfit/test_imputation.py",
    "crossfit/test_leaks.py",
    "crossfit/test_warnings.py",
    "designs/test_instrument_inputs.py",
    "designs/test_ordinary_inputs.py",
    "inputs/test_dask_frames.py",
    "inputs/test_labels.py",
    "inputs/test_properties.py::test_a_disguise",
    "inputs/test_saved_studies.py",
    "kbal/test_inputs.py",
    "models/test_ordinary_inputs.py",
    "plots/test_plots.py",
    "storage/test_kinds.py::test_a_new_file",
    "storage/test_unused_columns.py",
    # Real data, other processes, and other libraries' checks
    "compute/test_compiled.py",
    "designs/test_dask.py",
    "designs/test_peers.py",
    "designs/test_real_studies.py",
    "designs/test_tied_doses.py",
    "inputs/test_codes.py",
    "models/test_dask.py",
    "models/test_misspecified.py",
    "models/test_scikit_learn.py",
    # Simulations, and known truths that take many rows or the default learner
    "analyses/test_heterogeneity.py",
    "analyses/test_policy.py",
    "designs/test_cluster_labels.py",
    "designs/test_corner_cases.py",
    "designs/test_default_learner.py",
    "designs/test_did.py",
    "weights/test_missing_outcomes.py",
    "weights/test_pairings.py",
    "designs/test_instruments.py",
    "weights/test_paired.py",
    "designs/test_panel.py",
    "designs/test_robust_sets.py",
    "designs/test_survival.py",
    "engine/test_dependence.py",
    "engine/test_learning.py",
    "engine/test_local_optima.py",
    "engine/test_many_levels.py",
    "engine/test_search.py",
    "kbal/test_effects.py",
    "kbal/test_survey.py",
    "models/test_adaptive.py",
    "models/test_families.py",
    "models/test_smooths.py",
    "models/test_term_tests.py",
    # Single tests that take five seconds or more
    "kbal/test_parity.py::test_lalonde",
    "kbal/test_weights.py::test_thirty_thousand_rows",
    "models/test_default_inference.py::test_krls_chooses_its_penalty",
    "models/test_effects.py::test_derivatives_and_their_errors",
    "engine/test_bordered.py::test_fits_effects_and_every_covariance",
    "test_architecture.py::test_importing_the_package",
    "compute/test_compute.py::test_a_joblib_worker",
)


@pytest.fixture(autouse=True)
def advice_is_true():
    with pytest.MonkeyPatch.context() as patch:
        faults = advice.watch(patch)
        yield faults
    assert not faults, "A message names an option that its call lacks."


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give each file to one process, so that its fixtures are made once, and the cluster's users to one."""
    for item in items:
        path, on_cluster = item.path.relative_to(TESTS).as_posix(), "dask_cluster" in item.fixturenames
        item.add_marker(pytest.mark.xdist_group("cluster" if on_cluster else path))
        if on_cluster or f"{path}::{item.name}".startswith(SLOW):
            item.add_marker(pytest.mark.slow)
    items.sort(key=turn)


def turn(item):
    """The manual compiles the loops once for all, while other processes take tests that need few of them.

    The long groups come next, so that the processes end together.
    """
    if "dask_cluster" in item.fixturenames:
        return 2
    if item.path.parent == TESTS:
        return 0 if item.path.name == "test_docs.py" else 3
    return 1 if item.path.parent.name == "inputs" else 4


def pytest_collection_finish():
    # Otherwise the collector keeps walking through every library that was imported.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def frames_stay_on_the_workers(monkeypatch):
    """Small Dask frames are treated as the largest are, which are neither gathered nor kept."""
    monkeypatch.setattr("gkrls_causal.compute.partitions.GATHERED_ROWS", 0)
    monkeypatch.setattr("gkrls_causal.compute.partitions.KEPT_BYTES", 0)


@pytest.fixture
def frame():
    return study()


@pytest.fixture
def train():
    return pd.read_csv(REFERENCE / "train.csv")


@pytest.fixture
def new():
    return pd.read_csv(REFERENCE / "new.csv")


@pytest.fixture(scope="session")
def dask_cluster():
    """Two worker processes on loopback, started once."""
    import dask
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # By default even an idle cluster keeps watching itself, and workers give back all freed memory.
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "2s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.scheduler.work-stealing-interval": "2s",
        "distributed.worker.memory.monitor-interval": "2s",
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    }
    with dask.config.set(quiet), LocalCluster(processes=True, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def dask_client(dask_cluster):
    """A client that is Dask's default scheduler until the end of the test module."""
    from distributed import Client

    with Client(dask_cluster) as client:
        yield client
