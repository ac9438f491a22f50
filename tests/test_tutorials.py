"""Each tutorial runs, and what its interpretation says in words is true of its numbers."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

TUTORIALS = Path(__file__).parents[1] / "tutorials"

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")


@pytest.fixture
def run(tmp_path):
    """Run a copy of a tutorial, so that its figures land outside the checkout. Gives its variables."""
    matplotlib.use("agg")

    def run(name):
        script = Path(shutil.copy(TUTORIALS / f"{name}.py", tmp_path))
        found = runpy.run_path(str(script), run_name="__main__")
        written = [path for path in tmp_path.rglob("*") if path.is_file() and path != script]
        assert len(written) == script.read_text().count("savefig(")
        assert all(path.parent == tmp_path / "output" for path in written)
        return found

    yield run
    pyplot.close("all")


def covers(result, value):
    low, high = result.conf_int()
    return low < value < high


def test_every_tutorial_has_a_test_and_ends_in_an_interpretation():
    scripts = sorted(TUTORIALS.glob("*.py"))
    assert scripts
    for script in scripts:
        assert any(name.startswith(f"test_{script.stem}") for name in globals())
        assert re.findall(r"^# ## (.*)", script.read_text(), re.MULTILINE)[-1] == "Interpretation"


def test_quickstart_needs_no_matplotlib_and_reads_its_results_truly(run, monkeypatch):
    for name in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
        monkeypatch.setitem(sys.modules, name, None)
    found = run("quickstart")
    monkeypatch.undo()
    assert 0 < found["ate"].estimate < found["raw_gap"] / 2
    assert found["by_income"].contrast("richest", "poorest").conf_int()[0] > 0
    assert found["weights"].effect(found["men"].re78, adjust=False).estimate == pytest.approx(
        1884, abs=10
    )  # R's.
    assert covers(found["training"], 0)


def test_modular_models_reads_its_results_truly(run):
    found = run("modular_models")
    effects, linear = (found[name].tidy().set_index("term") for name in ("effects", "linear"))
    assert effects.conf_high["college"] < 0 < effects.conf_low["religiosity"]
    assert covers(found["widening"], 0)
    agree = ["college", "religiosity"]
    assert ((effects.estimate - linear.estimate).abs() < effects.std_error)[agree].all()
    assert linear.p_value["income"] < 0.05 < effects.p_value["income"]


def test_clusters_reads_its_results_truly(run):
    found = run("clusters")
    naive, plr, within = found["naive"], found["plr"], found["within"]
    assert abs(naive.estimate - plr.estimate) < plr.std_error / 2
    assert naive.std_error < plr.std_error
    assert plr.estimate < within.estimate < plr.estimate / 2
    assert found["robustness"].robustness_value < 0.05


def test_survival_reads_its_results_truly(run):
    found = run("survival")
    plain, adjusted, by_year = found["results"].values()
    assert adjusted.estimate > plain.estimate + plain.std_error > 0
    assert found["balance"].smd_before["pgr"] < -0.2 and found["balance"].smd_before["grade"] > 0.2
    assert covers(by_year, adjusted.estimate) and by_year.conf_int()[0] > 0
    assert covers(found["by_nodes"].contrast(0, 1), 0)


def test_doubleml_and_sklearn_reads_its_results_truly(run):
    found = run("doubleml_and_sklearn")
    ours = found["ours"]
    assert ours.estimate > found["raw_gap"] > 0
    assert np.ptp(found["estimates"]) < ours.std_error
    assert found["r_squared"].max() < 0.2
    assert found["gap"] < 1e-6


def test_dask_cluster_runs_as_a_script_and_agrees_with_memory(tmp_path):
    # In a process of its own, because the workers import the main script.
    command = [sys.executable, str(TUTORIALS / "dask_cluster.py")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    gap, fewer = re.search(
        r"differ by (\S+) visits.* make (\S+) fewer", " ".join(done.stdout.split())
    ).groups()
    assert float(gap) < 1e-6
    assert float(fewer) > 0
