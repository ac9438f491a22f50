"""One study, saved as people and programs save it, and read back by pandas and by polars.

Each version gives the clean result in silence, or a message with the column, a value and the remedy.
"""

import re
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from tests.inputs.entry_points import Names, attempt, survey

STUDY = survey()
SOME = np.arange(len(STUDY)) % 16 == 3
REGIONS = {1: "East", 2: "North", 3: "Süd"}
CODED = STUDY.assign(region=STUDY.region.map({label: code for code, label in REGIONS.items()}))
CLEAN = None


def changed(base=STUDY, **columns):
    return base.assign(**columns)


def marked(name, code, base=STUDY):
    """The study with `code` in some rows of one column."""
    column = base[name].astype(object) if isinstance(code, str) else base[name]
    return base.assign(**{name: column.mask(SOME, code)})


def typed(name, pattern):
    return STUDY.assign(**{name: STUDY[name].map(pattern.format)})


TOTALS = pd.concat([STUDY, STUDY.sum(numeric_only=True).to_frame().T.assign(region="Total", d=1)])
# What may be typed into a sheet, and what must then be said of it.
SHEETS = {
    "plain": (STUDY, CLEAN),
    "words for a dummy": (changed(female=STUDY.female.map({0: "No", 1: "Yes"})), CLEAN),
    "booleans": (changed(female=STUDY.female == 1, d=STUDY.d == 1), CLEAN),
    "years": (typed("age", "{} years"), r"'age'.*'years'.*'20 years'.*str\.replace"),
    "a unit without a space": (typed("age", "{}y"), r"'age'.*'20y'.*str\.replace"),
    "a unit in Chinese": (typed("age", "{}岁"), r"'age'.*'20岁'.*str\.replace"),
    "square metres": (typed("age", "{} m²"), r"'age'.*'20 m²'.*str\.replace"),
    "a rate": (typed("age", "{} km/h"), r"'age'.*'20 km/h'.*str\.replace"),
    "per cent": (typed("age", "{}%"), r"'age'.*'20%'.*to_numeric"),
    "dollars": (typed("income", "${:,.2f}"), r"'income'.*'\$1,.*to_numeric"),
    "rupees": (typed("age", "₹{}"), r"'age'.*'₹20'.*str\.replace"),
    "reais": (typed("age", "R$ {}"), r"'age'.*'R\$ 20'.*str\.replace"),
    "a currency's code": (typed("age", "CHF {}"), r"'age'.*'CHF 20'.*str\.replace"),
    "a code without a space": (typed("income", "Rs{:.0f}"), r"'income'.*'Rs'.*str\.replace"),
    "kroner": (typed("income", "{:.2f} kr"), r"'income'.*'kr'.*str\.replace"),
    "an outcome with a unit": (typed("y", "{} pts"), r"y .*pts'.*str\.replace"),
    "thousands": (typed("income", "{:,.2f}"), r"'income'.*'1,.*thousands="),
    "a word in one cell": (
        changed(income=(STUDY.income + 2000).round(2).astype(str).mask(STUDY.index == 1, "about 3000")),
        r"'income'.*numbers stored as text \('about 3000'",
    ),
    "a top code": (marked("age", "70+"), r"'age'.*'70\+'.*to_numeric"),
    "Stata's dot": (marked("age", "."), r"'age'.*'\.'.*na_values"),
    "a dot in a dummy": (marked("female", "."), r"'female'.*'\.'.*na_values"),
    "a dash in a dummy": (marked("female", "-"), r"'female'.*'-'.*na_values"),
    "a dot in the treatment": (marked("d", "."), r"d .*'\.'.*na_values"),
    "NA in the treatment": (marked("d", "NA"), r"d .*(10 missing.*missing=|'NA'.*null_values)"),
    "NA in a dummy": (marked("female", "NA"), r"'female'.*(10 missing.*missing=|'NA'.*null_values)"),
    "NA among labels": (marked("region", "NA"), r"'region'.*(10 missing.*missing=|'NA'.*null_values)"),
    "SPSS's null": (marked("region", "#NULL!"), r"'region'.*(10 missing.*missing=|'#NULL!'.*null_values)"),
    "a refusal": (marked("region", "Refused"), r"'region'.*'Refused'.*NaN"),
    "-9": (marked("age", -9), r"'age'.* -9 .*NaN"),
    "-99 in the outcome": (marked("y", -99), r"y .* -99 .*NaN"),
    "999": (marked("age", 999), r"'age'.* 999 .*NaN"),
    "9 in a dummy": (marked("female", 9), r"'female'.* 9 .*NaN"),
    "another case": (marked("region", "EAST"), r"'region'.*'EAST'.*str\.lower"),
    "pasted markup": (marked("region", "<b>East</b>"), r"'region'.*'<b>East</b>'.*clean"),
    "two encodings": (marked("region", "SÃ¼d"), r"'region'.*'SÃ¼d'.*clean"),
    "a row of totals": (TOTALS, rf"'age'.* {STUDY.age.sum()}, the sum.*remove"),
    "an empty column": (changed(income=np.nan), r"'income'.*no others.*leave it out"),
}


def csv(frame, path, **options):
    frame.to_csv(path, **{"index": False} | options)


def excel(frame, path, **options):
    frame.to_excel(path, **{"index": False, "engine": "openpyxl"} | options)


def stata(frame, path, labels=None, **options):
    frame.to_stata(path, **{"write_index": False, "version": 118, "value_labels": labels} | options)


def spss(frame, path, labels=None, **options):
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, **options)


def parquet(frame, path, **options):
    frame.to_parquet(path, **options)


READERS = {
    csv: {
        "pandas": pd.read_csv,
        "arrow": partial(pd.read_csv, dtype_backend="pyarrow"),
        "polars": pl.read_csv,
    },
    excel: {"pandas": partial(pd.read_excel, engine="openpyxl"), "polars": pl.read_excel},
    stata: {"pandas": pd.read_stata},
    spss: {"pandas": pd.read_spss},
    parquet: {
        "pandas": pd.read_parquet,
        "arrow": partial(pd.read_parquet, dtype_backend="pyarrow"),
        "polars": pl.read_parquet,
    },
}
INDEX = r"looks like an ID or a saved index \(0, 1, 2.*leave it out"
SHUFFLED = STUDY.set_axis(np.r_[0, 1, 2, np.arange(len(STUDY) - 1, 2, -1)])
VERSIONS = {
    **{
        f"{save.__name__}: {name}": (save, frame, {}, said)
        for name, (frame, said) in SHEETS.items()
        for save in (csv, excel)
    },
    "csv: Windows": (csv, STUDY, {"encoding": "utf-8-sig", "lineterminator": "\r\n"}, CLEAN),
    "csv: all quoted": (csv, STUDY, {"quoting": 1}, CLEAN),
    "csv: decimal commas": (
        csv,
        STUDY,
        {"decimal": ","},
        r"must hold numbers; found '-?\d,|'income'.*decimal=",
    ),
    "csv: semicolons": (csv, STUDY, {"sep": ";"}, r"no column.*separator ';'"),
    "csv: index": (csv, STUDY, {"index": True}, INDEX),
    "excel: index": (excel, STUDY, {"index": True}, INDEX),
    "stata: index": (stata, STUDY, {"write_index": True}, INDEX),
    "stata: small types": (stata, STUDY.astype({"age": "int8", "d": "int8"}), {}, CLEAN),
    "stata: blank text": (stata, marked("region", ""), {}, r"'region'.*''.*NaN"),
    **{
        f"{save.__name__}: {name}": (save, frame, {"labels": {"region": REGIONS} | labels}, said)
        for save in (stata, spss)
        for name, frame, labels, said in [
            ("value labels", CODED, {"female": {0: "man", 1: "woman"}}, CLEAN),
            ("an unused label", CODED, {"age": {99: "Refused"}}, r"'age'.*\(20.*convert_categoricals=False"),
            ("a top label", CODED, {"age": {69: "69 or over"}}, r"'age'.*'69 or over'.*convert_categoricals"),
            ("a labelled gap", marked("age", -9, CODED), {"age": {-9: "Refused"}}, r"'age'.*'Refused'.*NaN"),
            (
                "a labelled gap among labels",
                marked("region", 8, CODED),
                {"region": REGIONS | {8: "Don't know"}},
                r"'region'.*Don't know.*NaN",
            ),
            ("a labelled treatment", CODED, {"d": {0: "control", 1: "cash"}}, r"d .*'cash'.*treated="),
            (
                "a gap in the outcome",
                marked("y", -99, CODED).round({"y": 0}),
                {"y": {-99: "Refused"}},
                r"y .*'Refused'.*NaN",
            ),
        ]
    },
    "spss: declared gaps": (spss, marked("age", -9), {"missing_ranges": {"age": [-9]}}, r"'age'.*10 missing"),
    "parquet: plain": (parquet, STUDY, {}, CLEAN),
    "parquet: categories": (parquet, STUDY.astype({"region": "category", "female": "boolean"}), {}, CLEAN),
    "parquet: nested": (
        parquet,
        changed(region=[[x] for x in STUDY.region]),
        {},
        r"'region'.*Süd.*column of its own",
    ),
    "parquet: dates": (
        parquet,
        changed(age=pd.to_datetime(STUDY.age, unit="D")),
        {},
        r"'age'.*1970.*Convert",
    ),
}


@cache
def clean(entry):
    return attempt(entry, STUDY)


@pytest.mark.parametrize(
    ("version", "reader"),
    [(name, reader) for name, (save, *_) in VERSIONS.items() for reader in READERS[save]],
)
def test_no_saved_version_is_misread_silently(version, reader, tmp_path):
    save, frame, options, expected = VERSIONS[version]
    path = tmp_path / ("study.xlsx" if save is excel else "study")
    save(frame, path, **options)
    table = READERS[save][reader](path)
    names = Names(X=tuple(name for name in table.columns if name not in ("y", "d")))
    found, said = attempt("dml_plr", table, names)
    if expected is CLEAN:
        assert said == clean("dml_plr")[1] == ""
        assert_allclose(found, clean("dml_plr")[0], rtol=1e-9)
    else:
        assert re.search(expected, said), said


def test_polars_turns_a_saved_pandas_index_into_a_column_that_is_named(tmp_path):
    SHUFFLED.to_parquet(tmp_path / "study")
    table = pl.read_parquet(tmp_path / "study")
    assert re.search(INDEX, attempt("dml_plr", table, Names(X=(*Names().X, "__index_level_0__")))[1])
