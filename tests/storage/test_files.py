"""Files that are damaged, foreign or not to be trusted, and what a loaded result cannot do."""

import datetime
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from gkrls_causal import (
    DataWarning,
    InputError,
    SizeError,
    compare,
    dml_ate,
    dml_rdd,
    gkrls,
    load,
    rlearner,
)
from gkrls_causal.storage import archive
from tests.storage.kinds import FILES, KINDS, NEW, STUDY, TABLE, ate, model
from tests.studies import linear, parametric

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


def saved(kind):
    return load(FILES / f"{kind}.gkrls")


def rewritten(kind, path, name, change, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(FILES / f"{kind}.gkrls") as old, zipfile.ZipFile(path, "w", compression) as new:
        for each in old.namelist():
            new.writestr(each, change(old.read(each)) if each == name else old.read(each))
    return path


def test_a_cut_or_a_changed_byte_gives_an_error_or_the_same_numbers(path):
    whole, expected, refused = (FILES / "ate.gkrls").read_bytes(), saved("ate").tidy(0.9), 0
    for at in range(0, len(whole), 11):
        path.write_bytes(whole[:at])
        with pytest.raises(InputError, match=r"damaged|not a file"):
            load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            pd.testing.assert_frame_equal(load(path).tidy(0.9), expected)
        except InputError:
            refused += 1
    assert refused > 0.8 * len(whole) / 11


def test_foreign_files_are_named_as_such(path):
    path.write_bytes(pickle.dumps({"a": 1}))
    with pytest.raises(InputError, match="is a pickle"):
        load(path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="not a file that save"):
        load(path)
    with path.open("wb") as file:
        np.savez(file, a=np.ones(2))
    with pytest.raises(InputError, match="not one that save"):
        load(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"version":1', b'"version":2'),
        (b'"tag":"kernel"', b'"tag":"forest"'),
        (b'"tag":"kernel"', b'"tag":"kernel","tilt":1'),
        (b'"kind":"model"', b'"kind":"other"'),
    ],
)
def test_a_newer_file_asks_for_an_upgrade(old, new, path):
    with pytest.raises(InputError, match="Upgrade gkrls-causal"):
        load(rewritten("gamma", path, "document.json", lambda text: text.replace(old, new)))


def test_sizes_are_checked_before_anything_is_allocated(path, monkeypatch):
    with pytest.raises(SizeError, match="compressed"):
        load(rewritten("ate", path, "0.npy", lambda _: bytes(10**7), zipfile.ZIP_DEFLATED))
    for descr, shape in (("<f8", (10**12,)), ("|O", (1,))):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": descr, "fortran_order": False, "shape": shape})
        with pytest.raises(InputError, match="header declares"):
            load(rewritten("ate", path, "0.npy", lambda _, header=header: header.getvalue() + bytes(8)))
    result = saved("ate")
    monkeypatch.setattr(archive, "MAX_DENSE_BYTES", 1000)
    for call in (lambda: saved("ate"), lambda: result.save(path)):
        with pytest.raises(SizeError, match="The limit is"):
            call()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(*arguments, **options):
        raise OSError("No space left on device")

    result = saved("ate")
    path.write_text("old")
    path.chmod(0o600)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(archive.npy, "write_array", full)
        result.save(path)
    assert (list(path.parent.iterdir()), path.read_text()) == ([path], "old")
    result.save(str(path))
    assert (load(path).estimate, path.stat().st_mode & 0o777) == (result.estimate, 0o600)
    with pytest.raises(FileNotFoundError, match="no folder"):
        result.save(path.with_name("absent") / "saved")
    with pytest.raises(InputError, match="is a folder"):
        result.save(path.parent)
    with pytest.raises(NotFittedError):
        gkrls().save(path)


def test_an_arbitrary_expression_needs_trust(path):
    fitted = model("y ~ I(a.apply(lambda x: max(x, 0)))")()
    fitted.save(path)
    with pytest.raises(InputError, match=r"a\.apply.*trust=True"):
        load(path)
    assert np.array_equal(load(path, trust=True).predict(NEW), fitted.predict(NEW))


@pytest.mark.parametrize(
    "expression",
    [
        "print(_c0_)",
        "np.load('x')",
        "_c0_.to_csv('x')",
        "I(_c0_).__class__",
        "[x for x in _c0_]",
        "scale('\"')",
    ],
)
def test_only_mathematics_is_evaluated_without_trust(expression, path):
    def change(text):
        document = json.loads(text)
        terms = document["content"]["predictor"]["design"]["terms"]
        next(x for x in terms if "formula" in x)["formula"]["terms"][-1][0][0] = expression
        return json.dumps(document)

    with pytest.raises(InputError, match="trust=True"):
        load(rewritten("formula", path, "document.json", change))


def test_another_librarys_last_stage_is_refused_and_the_advice_works(path):
    result = rlearner("y", "d", **STUDY, **parametric(effect_learner=linear()["learner"]))
    with pytest.raises(InputError, match=r"result\.ate\(\)\.save"):
        result.save(path)
    assert not path.exists()
    result.ate().save(path)
    assert load(path).estimate == result.estimate


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        ("ate", lambda x: x.group_effects("a")),
        ("ate", lambda x: x.nuisance),
        ("did", lambda x: x.event_study()),
        ("rlearner", lambda x: x.cate()),
        ("kernel_weights", lambda x: x.weights),
        ("gamma", lambda x: x.predict()),
        ("gamma", lambda x: x.marginal_effects()),
        ("gamma", lambda x: x.summary(cluster="town")),
        ("gamma", lambda x: x.predict_interval(NEW, vcov="hc1")),
    ],
)
def test_what_needs_the_training_rows_says_so(kind, call):
    with pytest.raises(InputError, match="training rows"):
        call(saved(kind))


def test_new_rows_are_checked_as_before_saving():
    with pytest.raises(InputError, match="did not see"):
        saved("binomial").predict(NEW.assign(region="south"))
    with pytest.warns(DataWarning, match="did not see"):
        saved("learned").predict(NEW.assign(region="south"))
    with pytest.raises(InputError, match="'b'"):
        saved("gamma").predict(NEW[["a"]])
    with pytest.raises(InputError, match="missing"):
        saved("rlearner").cate(NEW.assign(a=np.nan))
    assert np.array_equal(saved("rlearner").cate(NEW[["a", "b"]].to_numpy()), saved("rlearner").cate(NEW))


def test_loaded_estimates_can_be_compared_plotted_and_pickled(path):
    from matplotlib.figure import Figure

    ate().save(path)
    loaded = pickle.loads(pickle.dumps(load(path)))
    assert str(compare({"one": loaded})) == str(compare({"one": ate()}))
    assert loaded.summary(0.8, digits=1) == ate().summary(0.8, digits=1)
    assert loaded.plot(Figure().add_subplot()).lines[0].get_xdata() == [loaded.estimate]
    with pytest.raises(InputError, match="saved at the levels"):
        saved("risk_ratio").conf_int(0.77)


def drawn(result, **options):
    from matplotlib.figure import Figure

    ax = result.plot(Figure().add_subplot(), **options)
    shapes = [x.get_xydata() for x in ax.lines] + [x.vertices for c in ax.collections for x in c.get_paths()]
    return [x.tolist() for x in shapes], [x.get_text() for x in ax.texts], ax.get_xlabel(), ax.get_ylabel()


@pytest.mark.parametrize("kind", ["event_study", "quantiles", "survival_curves"])
def test_a_loaded_result_draws_the_plot_of_the_original(kind, path):
    (fitted := KINDS[kind]()).save(path)
    assert drawn(load(path)) == drawn(fitted)


@pytest.mark.parametrize("kind", ["event_study", "quantiles"])
def test_a_record_that_names_no_plot_still_draws_its_own(kind, path):
    KINDS[kind]().save(path)
    expected, earlier = drawn(load(path)), load(path)
    del earlier._record["plot"]
    assert drawn(earlier) == expected


def test_a_loaded_discontinuity_has_its_bins_and_none_is_of_one_row(path):
    score, noise = np.random.default_rng(0).normal(size=(2, 150))
    (fitted := dml_rdd(score + noise, score, d=(score >= 0) + 0.01 * noise**2)).save(path)
    for treatment in (True, False):
        found = drawn(load(path), treatment=treatment)
        assert found == drawn(fitted, treatment=treatment)
    bins = np.vstack(found[0][0:3:2])
    assert 10 < len(bins) <= 30 and not np.isclose(bins[:, :1], score, rtol=1e-12, atol=0).any()


def test_warnings_are_kept_without_the_labels_and_values_that_they_quote(path):
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index == 5, 987654), w=np.where(TABLE.village == 3, 300, 1))
    table["ward"] = np.resize(["SECRET-ward", "SECRET-Ward"], len(table))
    result = dml_ate(
        "y", "d", ["a", "b", "ward"], data=table, cluster="town", sample_weight="w", **parametric()
    )
    said = " ".join(result.warnings)
    assert "987654" in said and said.count("SECRET") >= 3
    for each in (result, result.group_effects(table.region), compare([result]), result.policy_tree(depth=1)):
        each.save(path)
        assert b"SECRET" not in path.read_bytes() and b"987654" not in path.read_bytes()
    result.save(path)
    assert [x.code for x in load(path).findings] == [x.code for x in result.findings]
    assert {x.code for x in result.findings if x.private} >= {"wild_values", "spellings", "dominant_clusters"}


@pytest.mark.parametrize(
    "levels",
    [
        pd.date_range("2020-03-01", periods=3, freq="MS", tz="Europe/Paris"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.interval_range(0, 1.5, 3),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.Index(["tag", "{0}", "é\n"]),
    ],
    ids=lambda levels: type(levels[0]).__name__,
)
def test_a_factors_levels_keep_their_type(levels, path):
    table = TABLE.assign(kind=pd.Categorical.from_codes(TABLE.year % 3, levels))
    fitted = gkrls("y ~ a * kind").fit(table)
    fitted.save(path)
    assert np.array_equal(load(path).predict(table), fitted.predict(table))
