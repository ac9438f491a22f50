"""Random names, labels, dtypes and partitions give the clean result or one of our errors, everywhere."""

import keyword
import warnings
from decimal import Decimal
from functools import cache
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import DataWarning, GKRLSError, gkrls, make_folds
from gkrls_causal.inputs.columns import missing_marks
from tests.inputs.entry_points import ENTRY_POINTS, PUBLIC_CALLS, Names, attempt, survey

STUDY = survey(120)
SEEDS = range(24)
PIECES = [
    *"abxyXZ019 ._-+*/~^|:;,'\"`\\$%&#@!?=()[]{}<>\n\té岁\U0001f642",
    *keyword.kwlist[:6],
    *["I(", "C(", "kernel(", "np", "x0", "row", "fold", "weight", "outcome", "term", "Intercept", "_missing"],
]


@pytest.fixture
def advice_is_true():
    """Not watched here, since a made-up column name such as "as=a" would pass for an option."""


def words(rng, count):
    found = set()
    while len(found) < count:
        found.add("".join(rng.choice(PIECES, rng.integers(0, 4))))
    return sorted(found)


def arrow(kind):
    return lambda column: column.astype(pd.ArrowDtype(kind))


def dictionary(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column).dictionary_encode()))


def shuffled_categories(column):
    return column.astype(pd.CategoricalDtype([*sorted(set(column), reverse=True), "never used"]))


FRACTIONS = [
    *[float, "Float64", object, arrow(pa.float64()), pd.SparseDtype(float)],
    lambda column: column.map(lambda x: Decimal(repr(x))),
]
WHOLE = [*FRACTIONS, "int8", "uint8", "Int16", "UInt64", "float32", "float16", arrow(pa.int32())]
DUMMIES = [*WHOLE, bool, "boolean", arrow(pa.bool_()), lambda column: column.astype(bool).astype(object)]
TEXTS = [
    *[object, "string", "string[pyarrow]", "category", arrow(pa.string()), arrow(pa.large_string())],
    *[dictionary, shuffled_categories],
]
DTYPES = {"y": FRACTIONS, "income": FRACTIONS, "age": WHOLE, "female": DUMMIES, "d": DUMMIES, "region": TEXTS}
# None of these can be used, as numbers or as labels.
UNUSABLE = [
    lambda column: column.map(lambda x: [x, x]),
    lambda column: column.map(lambda x: {"value": x}),
    lambda column: pd.Series(pd.arrays.ArrowExtensionArray(pa.array([[x] for x in column]))),
    lambda column: pd.to_datetime(column.index, unit="D").to_series(index=column.index),
    lambda column: pd.to_timedelta(column.index, unit="D").to_series(index=column.index),
    lambda column: pd.Series(pd.period_range("2000", periods=len(column), freq="M")),
    lambda column: pd.Series(column.index * 1j),
    lambda column: column.astype(object).mask(column.index == 5, b"bytes"),
    lambda column: column.astype(object).mask(column.index == 5, None),
    lambda column: pd.Series([None] * len(column)),
]


def choose(rng, options):
    return options[rng.integers(len(options))]


def convert(column, how):
    return how(column) if callable(how) and not isinstance(how, type) else column.astype(how)


def partitioned(rng, frame):
    """Uneven partitions, some perhaps empty, whose labels start again from 0."""
    cuts = [0, *np.sort(rng.choice([0, 1, *rng.integers(len(frame), size=4)], rng.integers(3))), len(frame)]
    parts = [frame[start:stop].reset_index(drop=True) for start, stop in pairwise(cuts)]
    return dd.from_map(lambda i: parts[i], range(len(parts)), meta=frame[:0], enforce_metadata=False)


def disguised(seed, lazy):
    """The study in another form, its names, and whether a column was made unusable."""
    rng = np.random.default_rng(seed)
    # The labels keep their order, since krls leaves the first level out. A blank or a dot would be a gap.
    while missing_marks(regions := words(rng, 3)):
        pass
    labels = dict(zip(sorted(set(STUDY.region)), regions, strict=True))
    frame = STUDY.assign(region=STUDY.region.map(labels))
    container = choose(rng, ["pandas", "pandas", "polars", "lazy polars", *["dask"] * 3 * lazy])
    if "polars" not in container:
        frame = pd.DataFrame({name: convert(frame[name], choose(rng, DTYPES[name])) for name in frame})
    spoiled = "polars" not in container and rng.random() < 0.25
    if spoiled:
        name = choose(rng, ["age", "income", "female", "region"])
        frame[name] = choose(rng, UNUSABLE)(STUDY[name])
    if "polars" not in container:
        frame["unused"] = choose(rng, UNUSABLE)(STUDY.age)
    names = dict(zip(frame.columns, rng.permutation(words(rng, frame.shape[1])).tolist(), strict=True))
    frame = frame[rng.permutation(frame.columns)].rename(columns=names)
    if container == "dask":
        table = partitioned(rng, frame)
    elif container == "pandas":
        table = frame.set_axis(
            choose(rng, [frame.index, frame.index[::-1], frame.index // 2, frame.index.astype(str)])
        )
    else:
        table = pl.DataFrame(frame.to_dict("list"))
        table = table.with_columns(
            pl.nth(list(frame).index(names["region"])).cast(choose(rng, [pl.String, pl.Categorical]))
        )
        table = table.lazy() if lazy and container == "lazy polars" else table
    return table, Names(names["y"], names["d"], tuple(names[name] for name in Names().X)), spoiled


@pytest.fixture(autouse=True)
def objects_stay_objects():
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


@cache
def clean(entry):
    return attempt(entry, STUDY)[0]


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_disguise_changes_no_result_and_an_unusable_column_gets_one_of_our_errors(entry):
    takes_dask = entry in ("gkrls", "predict", "dml_plr", "dml_ate", "rlearner", "dose_response")
    for seed in SEEDS:
        table, names, spoiled = disguised([seed, list(ENTRY_POINTS).index(entry)], takes_dask)
        found, said = attempt(entry, table, names)
        assert (found is None) == spoiled, (seed, said)
        if not spoiled:
            assert_allclose(found, clean(entry), rtol=1e-6, atol=1e-8, err_msg=f"seed {seed}")


def test_every_public_call_is_tried():
    # make_folds reads only labels, and has the next test.
    assert PUBLIC_CALLS - set(ENTRY_POINTS) == {"make_folds"}


def test_labels_of_clusters_and_strata_change_no_result():
    codes = np.arange(len(STUDY)) % 24
    model = gkrls("y ~ d + age").fit(STUDY)

    def answers(labels):
        folds = [make_folds(len(STUDY), **{role: labels}) for role in ("cluster", "strata")]
        return np.concatenate([*folds, model.coefficients(cluster=labels).std_error])

    expected = answers(codes)
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        labels = pd.Series(rng.permutation([f"{word}z{j}" for j, word in enumerate(words(rng, 24))])[codes])
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            assert_allclose(answers(convert(labels, choose(rng, TEXTS))), expected, err_msg=f"seed {seed}")
        with pytest.raises(GKRLSError):
            answers(choose(rng, UNUSABLE[:3] + UNUSABLE[-3:])(labels))
