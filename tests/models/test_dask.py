"""Fits on a real cluster of worker processes, reading Parquet, against the same fits in memory."""

import io
import os
import sys
from functools import partial
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.utils import make_meta
from distributed import Client
from numpy.testing import assert_allclose
from tqdm import tqdm

from gkrls_causal import InputError, gkrls
from gkrls_causal.compute import progress
from gkrls_causal.compute.rows import MemoryRows

TERMS = " ~ b + state + I(x2**2) + s(x3) + re(county) + kernel(x1, x2, log(income))"


@pytest.fixture
def frames(train, tmp_path, dask_client):
    """Sorted by state, so that most partitions lack most levels. They are uneven, and one is empty."""
    frame = train.sort_values("state", ignore_index=True)
    for number, (start, stop) in enumerate(pairwise([0, 3, 190, 190, 230, 500])):
        frame.iloc[start:stop].to_parquet(tmp_path / f"part.{number}.parquet", index=False)
    return frame, dd.read_parquet(tmp_path / "part.*.parquet")


def assert_same(ours, theirs):
    assert_allclose(
        [ours.estimate, ours.std_error], [theirs.estimate, theirs.std_error], atol=1e-6, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("outcome", "family", "bandwidth"),
    [
        ("y", "gaussian", "paper"),
        ("y", "gaussian", "auto"),
        ("y_binary", "binomial", "paper"),
        ("y_count", "poisson", "paper"),
    ],
)
def test_fit_prediction_and_effects_equal_those_in_memory(outcome, family, bandwidth, frames):
    local, spread = (
        gkrls(outcome + TERMS, family=family, bandwidth=bandwidth).fit(frame, sample_weight="w")
        for frame in frames
    )
    assert spread.edf_ == pytest.approx(local.edf_, abs=1e-5)
    assert_same(*(model.marginal_effects(["x1", "b"], cluster="county") for model in (spread, local)))
    assert_same(spread.predict_interval(frames[1]).compute(), local.predict_interval(frames[0]))
    assert_allclose(spread.predict(frames[1]).compute(), local.predict(frames[0]), atol=1e-6)


def test_rounding_in_the_scaling_does_not_choose_among_landmarks():
    rng, n = np.random.default_rng(0), 20_000
    frame = pd.DataFrame({"a": rng.exponential(size=n), "b": rng.poisson(2, n), "c": rng.poisson(0.3, n)})
    frame["y"] = np.sin(frame.a) + frame.b + rng.normal(size=n)
    model = gkrls("y ~ kernel()", bandwidth="paper", sketch_size=300)
    expected = model.fit(frame).predict_interval(frame.head(500))
    with dask.config.set(scheduler="synchronous"):
        for count in (2, 3, 7):
            ours = model.fit(dd.from_pandas(frame, npartitions=count)).predict_interval(frame.head(500))
            assert_same(ours, expected)


def test_missing_values_are_counted_and_imputed_across_partitions(frames):
    gappy = [frame.assign(x1=frame.x1.mask(frame.x2 > 1.5)) for frame in frames]
    with pytest.raises(InputError, match=f"'x1' of X has {gappy[0].x1.isna().sum()} missing"):
        gkrls("y ~ kernel(x1, x3)").fit(gappy[1])
    for missing in ("drop", "impute"):
        model = gkrls("y ~ kernel(x1, x3)", bandwidth="paper", missing=missing)
        assert_same(*[model.fit(frame).marginal_effects("x1") for frame in gappy])


def test_a_worker_dying_in_mid_fit_changes_nothing(frames, tmp_path, dask_client):
    counter = tmp_path / "reads"
    counter.touch()

    def die_once_in_a_late_pass(part):
        if len(part) == 187:
            with counter.open("a") as file:
                file.write("x")
            if counter.stat().st_size == 9:
                os._exit(1)
        return part

    fragile = frames[1].map_partitions(die_once_in_a_late_pass, meta=make_meta(frames[1]))
    model = gkrls("y_binary ~ b + kernel(x1, x2)", family="binomial", bandwidth="paper")
    survived = model.fit(fragile).marginal_effects()
    assert counter.stat().st_size > 9
    assert_same(survived, model.fit(frames[0]).marginal_effects())
    dask_client.wait_for_workers(2)


def test_only_a_sample_of_rows_reaches_the_client(dask_client, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60_000, 3)), columns=["y", "a", "b"])
    seen, hold = [0], MemoryRows.__init__
    monkeypatch.setattr(
        MemoryRows, "__init__", lambda self, block: (hold(self, block), seen.append(self.n))[0]
    )
    monkeypatch.setattr("gkrls_causal.compute.partitions.PartitionedRows.collect", None)
    for module in ("rows", "partitions"):
        monkeypatch.setattr(f"gkrls_causal.compute.{module}.RESERVE_ROWS", 25_000)
    model = gkrls("y ~ kernel(a, b)", bandwidth="paper").fit(dd.from_pandas(frame, npartitions=4))
    effects = model.marginal_effects()
    assert max(seen) <= 10_000
    assert np.all(np.abs(effects.estimate) < 4 * effects.std_error + 1e-9)


@pytest.mark.parametrize("scheduler", ["default client", "other client", "threads"])
def test_a_bar_counts_partitions_on_a_terminal_and_changes_no_answer(
    scheduler, frames, dask_client, monkeypatch
):
    model, stream = gkrls("y ~ b + kernel(x1, x2)", bandwidth="paper"), io.StringIO()
    expected = model.fit(frames[0]).marginal_effects()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm, mininterval=0, miniters=1))
    with Client(dask_client.cluster, set_as_default=False) as other:
        chosen = {"default client": None, "other client": other, "threads": "threads"}[scheduler]
        with dask.config.set({} if chosen is None else {"scheduler": chosen}):
            assert_same(model.fit(frames[1]).marginal_effects(), expected)
    assert "partitions: 100%" in stream.getvalue()


def test_a_transform_that_needs_every_row_is_refused(frames):
    with pytest.raises(InputError, match="with Dask compute its columns first"):
        gkrls("y ~ poly(x1, 2)").fit(frames[1])
