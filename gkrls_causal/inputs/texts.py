"""What text stands for, when it is not really labels: numbers, amounts, dates or missing values."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from numbers import Number

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.inputs.options import listing

_DIGITS = r"(?:\d[\d,.'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"\s*[-+(\u2212]?\s*[$€£¥]?\s*[-+\u2212]?{_DIGITS}\s*[-%€)]?\s*")
_AMOUNT = re.compile(rf"[-+(\u2212<>~≈≤≥\s]*(\D*?)\s*[-+\u2212]?({_DIGITS})([^\d\s]\D*?[23]?)?[)\s]*")
_CURRENCY = re.compile(
    "(?i)(usd|eur|gbp|jpy|cny|rmb|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|rub|try|inr|pkr|bdt|idr|php|vnd"
    "|thb|krw|brl|mxn|ars|clp|cop|pen|zar|kes|ksh|ugx|tzs|ngn|ghs|etb|egp|xof|cfa|rs|rp|rm|kr|fr|tk|zł)\\.?"
)
_ORDINAL = re.compile(r"(?i)(st|nd|rd|th|[º°ª]\s)\b.*|[-+]|(or|and) .*")
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAYS = (
    r"\d{4}[-/]\d{1,2}([-/]\d{1,2})?",
    r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}",
    rf"\d{{1,2}}[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}",
    rf"{_MONTH}[. ]+\d{{1,2}}[, ]+\d{{4}}",
)
_DATE = re.compile(rf"\s*({'|'.join(_DAYS)})([ T]\d.*)?\s*")
_GAP = re.compile(
    r"(?i)\.*|\.[a-z]|[-\u2013\u2014?]+|nan|<na>|n/a|n\.a\.?|null|\\n|#(n/a|null!|div/0!|value!|ref!|num!|name\?)"
)
_NO_ANSWER = re.compile(
    r"(?i)[-\d.:() ]*(refused|refusal|(don.?t|do not) know|no answer|not (answered|applicable|asked)"
    r"|prefer not to (say|answer))"
)
_SEEN = 1000

OPT_IN = "If its values really are categories, give it the category dtype."
READ_AS_MISSING = (
    "To read them as missing, pass na_values= to pandas' reader or null_values= to polars', or replace them "
    "with NaN."
)


def mostly(matches: Callable[[str], bool], texts: Sequence[str]) -> list[str]:
    """The texts that match, if three quarters do."""
    found = [text for text in texts[:_SEEN] if matches(text)]
    return found if len(found) >= 0.75 * len(texts[:_SEEN]) else []


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def gaps(labels: Iterable[Label], answers: bool = False) -> list[str]:
    """The labels that programs write for a missing value, and with `answers` those that surveys do."""
    texts = [label for label in labels if isinstance(label, str)]
    # Among codes such as EU and AS, NA is North America or Namibia.
    among_codes = sum(len(text) == 2 and text.isalpha() and text.isupper() for text in texts) > 2

    def is_gap(text: str) -> bool:
        if text == "-" and "+" in texts:
            return False
        if text in ("NA", "na"):
            return not among_codes
        return bool(_GAP.fullmatch(text) or (answers and _NO_ANSWER.fullmatch(text)))

    return [text for text in texts if is_gap(text.strip())]


def unit_of(texts: Sequence[str]) -> str | None:
    """The unit or currency, if nearly all the texts are amounts. A word before a number is a label's."""
    units = [unit for unit in map(_unit, texts[:_SEEN]) if unit]
    if not units or len(units) < 0.75 * len(texts[:_SEEN]):
        return None
    # A second unit allows for a plural, or for kg beside lb. Letters, as in classes 1A and 1B, get none.
    (first, count), *second = Counter(units).most_common(2)
    count += sum(more for unit, more in second if min(len(unit), len(first)) > 1)
    return first if count >= 0.9 * len(units) else None


def _unit(text: str) -> str | None:
    if not (match := _AMOUNT.fullmatch(text)):
        return None
    before, after = match[1].strip(), (match[3] or "").strip()
    if not before:
        return None if _ORDINAL.fullmatch(after) else after
    is_currency = _CURRENCY.fullmatch(before) or any(unicodedata.category(x) == "Sc" for x in before)
    return before if is_currency or re.search(r"\d,\d{3}\b|\d[.,]\d\d\b", match[2]) else None


def hardest_first(values: Iterable[Label]) -> list[Label]:
    """The values, led by those that are no plain number: one such cell makes a file's whole column text."""
    series = pd.Series(list(values), dtype=object)
    is_plain = pd.to_numeric(series, errors="coerce").notna().to_numpy()
    return list(series[np.argsort(is_plain, kind="stable")])


def how_to_convert(values: Iterable[Label]) -> str:
    """The remedy for a column that should hold numbers, and has these distinct values."""
    values = list(values)
    texts = [value for value in values if isinstance(value, str)]
    if codes := gaps(texts, answers=True):
        return f"{listing(codes, 3)} was read as a label. {READ_AS_MISSING.replace('them', 'it')}"
    if unit := unit_of(texts):
        return (
            f"Remove {unit!r}, as with .str.replace({unit!r}, ''), and convert the rest with pd.to_numeric."
        )
    if any("," in text for text in mostly(is_number, texts)):
        return (
            "Say what the commas mean when you read the file, with decimal=',' or thousands=',' in pandas, "
            "or decimal_comma=True in polars. Or remove them, and use pd.to_numeric."
        )
    if texts and not any(isinstance(x, Number) or re.search(r"\d", str(x)) for x in values):
        return (
            "Map each label to a number. If they are a Stata or SPSS file's value labels, read it with "
            "convert_categoricals=False."
        )
    return "Correct the cells that are no plain number, and convert it with pd.to_numeric."
