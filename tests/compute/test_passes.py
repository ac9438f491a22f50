"""How often a Dask frame is read, and that reading it less changes no answer and loses no check."""

from copy import copy

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gkrls_causal import InputError, dml_plr, gkrls
from gkrls_causal.compute.rows import ROW, Role
from gkrls_causal.inputs.read import read
from tests.findings import warns

N, PARTS, Y = 30_000, 3, Role("y")


@pytest.fixture(autouse=True)
def small_reserve(monkeypatch):
    for module in ("rows", "partitions"):
        monkeypatch.setattr(f"gkrls_causal.compute.{module}.RESERVE_ROWS", 25_000)
    monkeypatch.setattr("gkrls_causal.models.fitting.kernel_terms.RESERVE_ROWS", 25_000)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"])
    frame["d"] = (frame.a + rng.logistic(size=N) > 0) * 1
    return frame.assign(y=frame.d + frame.a + rng.normal(size=N))


def counted(frame):
    """The frame in partitions, and a function that says how many passes have been made."""
    reads, size = [], len(frame) // PARTS

    def part(i):
        reads.append(i)
        return frame[i * size : (i + 1) * size]

    return dd.from_map(part, range(PARTS), meta=frame[:0]), lambda: len(reads) / PARTS


def plr(frame, **options):
    return dml_plr("y", "d", ["a", "b"], data=frame, n_folds=2, **options)


def test_the_default_call_makes_at_most_fourteen_passes(table):
    lazy, passes = counted(table)
    assert_allclose(plr(lazy).conf_int(), plr(table).conf_int(), rtol=1e-4)
    assert passes() <= 14


@pytest.mark.parametrize("limit", ["GATHERED_ROWS", "KEPT_BYTES"])
def test_a_small_frame_is_read_twice_and_its_results_line_up(table, monkeypatch, limit):
    monkeypatch.setattr(f"gkrls_causal.compute.partitions.{limit}", 10**6)
    table = table[:600].assign(a=table.a.mask(table.index % 7 == 0), group=np.arange(600) % 30)
    (lazy, passes), options = counted(table), {"learner": gkrls("a + b"), "missing": "drop"}
    found, expected = plr(lazy, **options), plr(table, **options)
    assert passes() == 2
    assert_allclose(found.conf_int(), expected.conf_int())
    assert_allclose(lazy.assign(u=found.residuals().outcome).compute().u, expected.residuals().outcome)
    models = [gkrls("y ~ a", missing="drop").fit(x) for x in (lazy, table)]
    assert_allclose(*(model.coefficients(cluster="group").std_error for model in models))


def test_only_work_on_the_covariates_makes_a_pass(table):
    lazy, passes = counted(table)
    rows, local = (read(["a"], numbers={Y: "y"}, data=x, strict=True).rows for x in (lazy, table))
    rows, local = (x.where(lambda b: b[Y] > -3).assign(lambda b: {"z": b[Y] ** 2}) for x in (rows, local))
    assert_allclose(rows.sum(lambda b: b["z"].sum()), (table.y[table.y > -3] ** 2).sum())
    found, expected = (x.sample(5000, np.random.default_rng(1)) for x in (rows, local))
    assert_array_equal([found["a"], found["z"]], [expected["a"], expected["z"]])
    assert passes() == 2
    # Neither a column that is only handed on, nor one that only late rows need, may be missed.
    assert_array_equal(np.concatenate(rows.sum(lambda b: [b["a"][b[Y] > 0]])), table.a[table.y > 0])
    assert rows.sum(lambda b: b["a"][-1] if b[ROW][-1] == local.block[ROW][-1] else 0) == local.block["a"][-1]
    late = rows.assign(lambda b: {"late": b["a"] if b[ROW][0] > 200 else b[Y]})
    assert late.collect(["late"])["late"][-1] == local.block["a"][-1]
    assert passes() == 5
    # A copy, such as a worker would be sent, leaves the reserve behind and reads what it needs.
    assert len(copy(rows).reserved.ranks) == 1
    assert_array_equal(copy(rows).sample(5000, np.random.default_rng(1))["a"], expected["a"])


def test_checks_that_share_a_pass_see_every_row(table):
    options = {"learner": gkrls("a + b")}
    table.loc[N - 2, "b"] = 1234.5
    with warns("wild_values"), pytest.warns(UserWarning, match=f"1234.5 in row {N - 2}"):
        plr(counted(table)[0], **options)
    table.loc[N - 2, ["b", "y"]] = 0, -999
    with pytest.raises(InputError, match="is -999 in 1 row"):
        plr(counted(table)[0], **options)
    # The earlier check speaks first, though a later one fails before any pass is made.
    with pytest.raises(InputError, match="is -999 in 1 row"):
        plr(counted(table.assign(d=1))[0], **options)
