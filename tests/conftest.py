from pathlib import Path

import pandas as pd
import pytest

from tests.studies import study

REFERENCE = Path(__file__).parent / "reference"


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
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def dask_client(dask_cluster):
    """A client that is Dask's default scheduler until the end of the test module."""
    from distributed import Client

    with Client(dask_cluster) as client:
        yield client
