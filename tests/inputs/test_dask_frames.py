"""Dask frames as they come from merges, shuffles and files: in no fixed order, and with repeated labels."""

import os
import time
from itertools import count

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.utils import make_meta
from distributed import Client
from numpy.testing import assert_allclose

from gkrls_causal import Conley, InputError, SizeError, dml_plr, gkrls, rlearner
from gkrls_causal.compute import memory
from gkrls_causal.inputs import partitioned
from tests.inputs.entry_points import survey

N = 240
STUDY = survey(N).assign(
    key=np.arange(N) % 40, uid=np.random.default_rng(0).permutation(N), fold=np.arange(N) // 3 % 2
)
STUDY = STUDY.assign(**{f"unused{i}": 0.0 for i in range(8)})
NAMES = ["age", "income", "region"]
LINE = gkrls("age + income + region")
MODEL = gkrls("y ~ age + income + region").fit(STUDY)


def merged(frame):
    return frame.merge(dd.from_pandas(pd.DataFrame({"key": range(40), "z": 0.0}), npartitions=3), on="key")


def reordered(frame):
    """Another order at every reading, whatever the scheduler does."""
    return frame.map_partitions(lambda part: part.sample(frac=1), meta=make_meta(frame))


STEPS = {
    "files": lambda frame: frame,
    "merge": merged,
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("uid"),
    "set_index with ties": lambda frame: frame.set_index("key", drop=False),
    "sort": lambda frame: frame.sort_values("uid"),
    "sample": lambda frame: frame.sample(frac=0.9, random_state=0),
    "filter": lambda frame: (lambda rows: rows[rows.age > 25])(merged(frame)),
    "reordered": reordered,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Each file's index starts at 0, and Dask joins the files in pairs if few columns are read."""
    folder = tmp_path_factory.mktemp("study")
    for number in range(4):
        STUDY[60 * number : 60 * (number + 1)].to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


@pytest.fixture(autouse=True)
def local():
    with dask.config.set(scheduler="threads"):
        yield


@pytest.fixture
def client(local, dask_cluster):
    with Client(dask_cluster) as client:
        client.wait_for_workers(2)
        yield client


def plr(frame, **options):
    return dml_plr("y", "d", NAMES, data=frame, learner=LINE, **options or {"folds": "fold"})


def assert_same(found, expected):
    assert_allclose([found.estimate, found.std_error], [expected.estimate, expected.std_error], rtol=1e-8)


def assert_lined_up(frame, result):
    """A residual plus its prediction is the row's own outcome."""
    both = frame.assign(own=result.residuals().outcome + result.nuisance.outcome, p=MODEL.predict(frame))
    rows = both[["y", "own", "p", *NAMES]].compute()
    assert len(rows) == result.n_obs
    assert_allclose(rows.own, rows.y, atol=1e-9)
    assert_allclose(rows.p, MODEL.predict(rows))


@pytest.mark.parametrize("step", STEPS)
def test_any_frame_gives_the_answer_of_its_rows_in_memory_and_results_line_up_with_it(step, files):
    frame = STEPS[step](files)
    rows, result = frame.compute(), plr(frame)
    assert_same(result, plr(rows))
    assert_same(*(gkrls("y ~ d + age").fit(x).coefficients(cluster="key") for x in (frame, rows)))
    assert_lined_up(frame, result)


@pytest.mark.parametrize("step", ["files", "set_index", "sort", "sample"])
def test_a_frame_with_an_order_of_its_own_draws_the_folds_of_its_rows_in_memory(step, files):
    frame = STEPS[step](files)
    lazy, eager = (plr(x, n_folds=2) for x in (frame, frame.compute()))
    assert_same(lazy, eager)
    assert_allclose(lazy.predictions().compute(), eager.predictions())


@pytest.mark.parametrize("step", ["merge", "set_index with ties", "reordered"])
def test_a_frame_without_one_repeats_exactly_with_folds_that_give_the_same_answer_in_memory(step, files):
    frame = STEPS[step](files)
    first, second = (plr(frame, n_folds=2) for _ in range(2))
    assert_same(first, second)
    assert_same(first, plr(frame.assign(fold=first.predictions().fold).compute()))


@pytest.mark.filterwarnings("ignore:90 of 120 rows repeat")
def test_equal_rows_each_keep_their_own_fold():
    frame = pd.concat([STUDY.head(30)] * 4, ignore_index=True)
    lazy, eager = (plr(x, n_folds=2) for x in (dd.from_pandas(frame, npartitions=4), frame))
    assert lazy.predictions().fold.compute().tolist() == eager.folds.tolist()


def test_predictions_line_up_with_csv_files_and_skip_the_rows_that_were_left_out(tmp_path):
    gappy = STUDY.assign(income=STUDY.income.mask(STUDY.index % 7 == 0))
    for number in range(4):
        gappy[60 * number : 60 * (number + 1)].to_csv(tmp_path / f"{number}.csv", index=False)
    frame = dd.read_csv(tmp_path / "*.csv")
    for missing in ("drop", "impute"):
        lazy, eager = (gkrls("y ~ age + income", missing=missing).fit(x) for x in (frame, gappy))
        for table in (frame, frame.assign(one=1).set_index("one", sorted=True)):
            lazy = lazy.fit(table)
            found = table.assign(p=lazy.predict(), se=lazy.predict_interval().std_error).compute()
            assert_allclose(found[["p", "se"]], eager.predict_interval()[["estimate", "std_error"]])


def test_conditional_effects_line_up_with_a_merged_frame(files):
    options = {"learner": LINE, "effect_learner": gkrls("income"), "propensity": 0.5, "folds": "fold"}
    frame = merged(files)
    lazy = rlearner("y", "d", NAMES, data=frame, **options)
    rows = frame.assign(own=lazy.cate(), new=lazy.cate(frame), se=lazy.cate_interval().std_error).compute()
    eager = rlearner("y", "d", NAMES, data=rows, **options)
    expected = np.column_stack([eager.cate(), eager.cate(rows), eager.cate_interval().std_error])
    assert_allclose(rows[["own", "new", "se"]], expected)


def test_a_model_without_covariates_predicts_for_every_row(files):
    assert_allclose(gkrls("y ~ 1").fit(STUDY).predict(files).compute(), np.full(N, STUDY.y.mean()))


def test_classes_line_up_and_keep_their_declared_order(tmp_path):
    grades = ["low", "mid", "high"]
    frame = STUDY.assign(grade=pd.qcut(STUDY.y, 3, labels=grades)).sort_values("y", ignore_index=True)
    for number in range(4):
        part = frame[60 * number : 60 * (number + 1)]
        part.assign(grade=part.grade.cat.remove_unused_categories()).to_parquet(
            tmp_path / f"{number}.parquet", index=False
        )
    lazy = dd.from_map(pd.read_parquet, sorted(tmp_path.iterdir()), enforce_metadata=False)
    found, expected = (gkrls("grade ~ age", family="ordered").fit(x) for x in (lazy, frame))
    assert found.classes_.tolist() == grades
    assert lazy[["age"]].assign(p=found.predict(lazy)).compute().p.tolist() == expected.predict().tolist()
    assert_same(*(gkrls("age ~ grade").fit(x).marginal_effects() for x in (lazy, frame)))


def test_an_order_read_from_parquet_is_kept_and_one_that_partitions_dispute_is_refused(tmp_path):
    frame = STUDY.assign(grade=pd.qcut(STUDY.y, 3, labels=["low", "mid", "high"]))
    frame.to_parquet(tmp_path / "a.parquet")
    model = gkrls("grade ~ age", family="ordered")
    assert model.fit(dd.read_parquet(tmp_path)).classes_.tolist() == ["low", "mid", "high"]
    other = frame.assign(grade=frame.grade.cat.reorder_categories(["mid", "low", "high"]))
    with pytest.raises(InputError, match=r"y \('grade'\) is ordered, but its partitions do not agree"):
        model.fit(dd.from_map(lambda i: [frame, other][i], [0, 1], enforce_metadata=False))


def test_objects_are_text_or_numbers_as_they_are_in_memory():
    frame = STUDY.astype({"region": object, "age": object, "d": object})
    with dask.config.set({"dataframe.convert-string": False}):
        assert_same(plr(dd.from_pandas(frame, npartitions=2)), plr(STUDY))


@pytest.mark.parametrize("table", [da.ones((N, 2)), dask.delayed(STUDY)], ids=["array", "delayed"])
def test_other_dask_collections_are_refused(table):
    for call in (
        lambda: gkrls().fit(table, STUDY.y),
        lambda: dml_plr(STUDY.y, STUDY.d, table),
        lambda: MODEL.predict(table),
    ):
        with pytest.raises(InputError, match="Dask collection"):
            call()


def test_later_columns_belong_to_their_own_rows(files):
    place = Conley("age", "key", cutoff=3, planar=True)
    lazy, eager = (gkrls("y ~ d + income").fit(x) for x in (reordered(files), STUDY))
    assert_same(lazy.coefficients(vcov=place), eager.coefficients(vcov=place))
    gappy = reordered(files.assign(key=files.key.mask(files.key == 0)))
    with pytest.raises(InputError, match="cluster has 6 missing values"):
        gkrls("y ~ d").fit(gappy).coefficients(cluster="key")
    options = {"learner": LINE, "effect_learner": gkrls("income"), "propensity": 0.5, "folds": "fold"}
    models = [rlearner("y", "d", NAMES, data=x, **options).effect_model for x in (reordered(files), STUDY)]
    assert_same(*(model.coefficients(cluster="age") for model in models))


def test_rows_that_differ_at_each_reading_are_drawn_once(files):
    draws = []

    def draw(part):
        draws.append(part.sample(frac=0.9))
        return draws[-1]

    frame = files.repartition(npartitions=1).map_partitions(draw, meta=make_meta(files))
    result = plr(frame)
    assert_same(result, plr(draws[-1]))
    with pytest.raises(InputError, match="no longer gives the rows that were fitted"):
        result.nuisance.compute()
    with pytest.raises(InputError, match="no longer gives the rows that were fitted"):
        gkrls("y ~ d").fit(frame).coefficients(cluster="key")


def late(change):
    """A frame of one partition that reads the same three times, and is then changed."""
    readings = count()
    frame = dd.from_pandas(STUDY, npartitions=1)
    return frame.map_partitions(
        lambda part: change(part) if next(readings) > 2 else part, meta=make_meta(frame)
    )


def test_an_order_that_changes_late_is_restored_or_else_refused(monkeypatch):
    assert_same(plr(late(lambda part: part.sample(frac=1)), n_folds=2), plr(STUDY, n_folds=2))
    with pytest.raises(InputError, match="no longer gives the rows that it gave"):
        plr(late(lambda part: part.assign(y=part.y + 1)))
    monkeypatch.setattr(partitioned, "_DURABLE_BYTES", 0)
    with pytest.raises(InputError, match=r"in another order.*to_parquet"):
        plr(late(lambda part: part.sample(frac=1)))


def test_results_too_large_to_look_up_line_up_whether_or_not_the_index_repeats(files, monkeypatch):
    monkeypatch.setattr(partitioned, "_LOOKUP_BYTES", 0)
    monkeypatch.setattr(partitioned, "_DURABLE_BYTES", 0)
    for frame in (files.set_index("uid"), dd.from_pandas(STUDY.set_axis(STUDY.index + 1000), npartitions=3)):
        assert_lined_up(frame, plr(frame))
    frame = merged(files)
    assert_lined_up(frame, result := plr(frame))
    monkeypatch.setattr(memory, "MAX_DENSE_BYTES", 1000)
    with pytest.raises(SizeError, match="rising, distinct labels"):
        result.predictions()


def kill_a_worker(client):
    """The one that holds the most, and wait for its replacement."""
    held = client.has_what()
    victim = max(held, key=lambda worker: len(held[worker]))
    os.kill(client.run(os.getpid, workers=[victim])[victim], 9)
    while victim in client.nthreads():
        time.sleep(0.05)
    client.wait_for_workers(2)


def test_a_killed_worker_changes_no_answer_on_a_cluster(files, client, monkeypatch):
    """A new worker is slow to start, so the four kinds of frame share one death."""
    frames = {
        "merge": merged(files),
        "persisted": reordered(files).persist(),
        "sample of a merge": merged(files).sample(frac=0.9),
    }
    results = {kind: plr(frame, n_folds=2) for kind, frame in frames.items()}
    with monkeypatch.context() as patch:
        patch.setattr(partitioned, "_DURABLE_BYTES", 0)
        frames["large merge"] = merged(files)
        results["large merge"] = plr(frames["large merge"], n_folds=2)
    before = {kind: (result.fit_scores(), result.balance()) for kind, result in results.items()}
    kill_a_worker(client)
    for kind, result in results.items():
        assert_allclose(result.fit_scores(), before[kind][0], err_msg=kind)
        assert_allclose(result.balance(), before[kind][1], err_msg=kind)
    del frames["sample of a merge"]
    for kind, frame in frames.items():
        result = results[kind]
        assert_same(result, plr(frame.assign(fold=result.predictions().fold).compute()))
        assert_lined_up(frame, result)
