"""Compiled loops where nothing can be written, from their cache, and in other processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_array_equal

import gkrls_causal
from gkrls_causal import gkrls

SCRIPT = """
import numpy as np
from gkrls_causal.kernels import gaussian
print(gaussian.gaussian_kernel(np.zeros((1, 2)), np.ones((1, 2))).item())
print(len(gaussian._from_differences.stats.cache_hits))
"""


@pytest.fixture
def read_only(tmp_path):
    """A copy of the package. A file stands where each cache folder would, which stops even the superuser."""
    source, copy = Path(gkrls_causal.__file__).parent, tmp_path / "gkrls_causal"
    shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for module in copy.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    return tmp_path


def value_and_cache_hits(folder, home):
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    settings |= {"PYTHONPATH": str(folder), "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    command = [sys.executable, "-c", SCRIPT]
    printed = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True, check=True)
    return [float(word) for word in printed.stdout.split()]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not take its cache folder from HOME")
def test_a_read_only_install_keeps_its_loops_in_the_users_folder_for_the_next_process(read_only):
    # Without bytecode the whole package is slow to import, and the next test does that.
    (read_only / "gkrls_causal" / "__init__.py").write_text("")
    for hits in (0, 1):
        assert value_and_cache_hits(read_only, read_only / "home") == pytest.approx([np.exp(-2), hits])
    assert list((read_only / "home").rglob("*.nbi"))


def test_the_loops_run_where_no_folder_can_be_written_to(read_only):
    (read_only / "home").touch()
    assert value_and_cache_hits(read_only, read_only / "home") == pytest.approx([np.exp(-2), 0])


@pytest.fixture(scope="module")
def study():
    """Enough rows and covariates that a fit uses every loop of the kernel, in both precisions."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 6))
    y = X[:, 0] * X[:, 1] + rng.normal(size=800)
    return X, y, gkrls().fit(X, y).predict(X)


def test_a_loky_worker_fits_the_same_model(study):
    X, y, expected = study
    [model] = Parallel(2, backend="loky")([delayed(gkrls().fit)(X, y)])
    assert_array_equal(model.predict(X), expected)


def test_a_dask_worker_fits_the_same_model(study, dask_client):
    X, y, expected = study
    assert_array_equal(dask_client.submit(gkrls().fit, X, y).result().predict(X), expected)
