import gc
from pathlib import Path

import pandas as pd
import pytest

from tests.studies import study

TESTS = Path(__file__).parent
REFERENCE = TESTS / "reference"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give each file to one process, so that its fixtures are made once, and all users of the cluster to one.

    The long groups go first, so that the processes end together.
    """
    for item in items:
        group = "cluster" if "dask_cluster" in item.fixturenames else item.path.relative_to(TESTS).as_posix()
        item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: ("dask_cluster" not in item.fixturenames, item.path.parent != TESTS))


def pytest_collection_finish():
    # Otherwise the collector keeps walking through every library that was imported.
    gc.freeze()
    gc.set_threshold(50_000)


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
