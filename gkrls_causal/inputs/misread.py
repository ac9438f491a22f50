"""Columns that a file's reader took for something else: numbers as text, a saved index, a row of totals."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.compute.rows import WEIGHT, Key
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.codes import check_codes
from gkrls_causal.inputs.columns import (
    READ_AS_MISSING,
    VALUE_LABELS,
    hardest_first,
    how_to_convert,
    missing_marks,
)
from gkrls_causal.inputs.dataset import Dataset, described, question, refusal, title_of
from gkrls_causal.inputs.options import listing, named

_OPT_IN = "If its values really are categories, give it the category dtype."
_TEXTS_SEEN = 1000
_DIGITS = r"\d[\d,.'\u2019\s]*"
# One number among signs and symbols. A bound, such as <5, 65+ or (0,19], is a label.
_NUMBER = re.compile(rf"(?!.*,.*\]$|\[.*,)[^\w<>≤≥#]*{_DIGITS}([eE][-+]?\d+)?[^\w+]*")
_AMOUNT = re.compile(rf"\W*(?P<before>\D*?)(?P<digits>{_DIGITS})(?P<after>(\D+[23]?)?)")
_RANK = re.compile(r"(?i)(st|nd|rd|th|[º°ª]\s)\b.*|[-+]|(or|and) .*")
# pandas also takes "May", "10-14", "9:30" and "2010Q1" for dates, which are sound labels, and
# "2105.88", which is a number.
_DAY_OR_MONTH = re.compile(
    r"(?!\d+[.,]\d+$)((?=[^:]{6})\D*\d+(\W+|\W*[^\W\d]{3,}\W*)\d\d?\b|\D*\d\d?\D+\d{4})"
)
_GROUPING = re.compile(
    r"(?i)(^|[^a-z])(id|code|fips|zip|year|wave|period|month|week|cohort|group|cluster|block|strat(um|a)|site"
    r"|state|county|country|region|district|province|city|village|school|class|firm|industry|occupation)"
    r"(id|code|fips?)?\d*$"
)
_MARKUP = re.compile(r"</?[a-z]+>|&nbsp;|\x1b\[[\d;]*m|^\*\*(?=\w)|(?<=\w)\*\*$|[\x00\u200b\ufeff]")
_IDENTIFIER = re.compile(r"(^|.*[_. ])(id|ID|Id)")
# What pandas, polars, Arrow, R and Stata call an index or row names that were saved as a column.
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__UNNAMED__\d+|__index_level_\d+__|__null_dask_index__|")
_COUNTER = re.compile(
    r"(?i)index|level_0|row[_. ]?(names?|id|nr|no|number)?|obs|_n|\.\.\.1|case(id)?|(?-i:X)"
)
# Sums of squares of numbers beyond this, or all under its inverse, leave the range of floating point.
_LARGEST = 1e100


def check_labels(data: Dataset, key: Key, levels: Sequence[Label], is_category: bool) -> None:
    """Refuse text that was hardly meant as labels. The category dtype is how one says that it was."""
    what = described(key, data.titles)
    if is_category:
        # A column that also labels the clusters is known to hold codes.
        if isinstance(key, str) and key not in data.titles.values():
            _warn_of_numbers_as_categories(what, key, levels)
        return
    # A reader that does not know a file's mark for missing values reads the whole column as text.
    marks = missing_marks(levels)
    rest = [level for level in levels if level not in marks] if marks else []
    if len(rest) > 1 and all(isinstance(level, str) and _NUMBER.fullmatch(level) for level in rest):
        raise _numbers_as_text(what, [*marks, *rest])
    if isinstance(key, str):
        _check_text(what, key, levels, data.n)


def _numbers_as_text(what: str, texts: Sequence[Label]) -> InputError:
    return InputError(
        f"{what} holds numbers stored as text ({listing(hardest_first(texts), 3)}). {how_to_convert(texts)} "
        f"{_OPT_IN}"
    )


def _check_text(what: str, name: str, levels: Sequence[Label], n_rows: int) -> None:
    texts = [level for level in levels if isinstance(level, str)]
    if dates := _mostly(_is_date, texts):
        raise InputError(
            f"{what} holds dates as text ({listing(dates, 3)}). Convert it to a number. {_OPT_IN}"
        )
    if _mostly(_NUMBER.fullmatch, texts):
        raise _numbers_as_text(what, texts)
    unit = _shared_unit(texts)
    if unit and len(amounts := [each for each in texts if unit in each]) > thresholds.AMOUNTS_AS_ARMS:
        message = (
            f"{what} holds numbers with the unit {unit!r} ({listing(amounts, 3)}), which as text make "
            f"{len(texts):,} separate levels. {how_to_convert(amounts)} {_OPT_IN}"
        )
        if len(texts) > thresholds.AMOUNTS_MEASURED:
            raise InputError(message)
        warn("amounts_as_text", message, column=name, unit=unit, n_levels=len(texts))
    if len(levels) > max(thresholds.ID_LEAST_LEVELS, n_rows * thresholds.ID_SHARE_OF_ROWS):
        raise InputError(
            f"{what} has {len(levels):,} different labels in {n_rows:,} rows ({listing(levels, 2)}), so it "
            f"looks like an ID. Leave it out, or use it only to cluster by. {_OPT_IN}"
        )


def _mostly(matches: Callable[[str], object], texts: Sequence[str]) -> list[str]:
    """The texts that match, if most do."""
    seen = texts[:_TEXTS_SEEN]
    found = [text for text in seen if matches(text)]
    return found if len(found) >= thresholds.SHARE_OF_ALIKE_TEXTS * len(seen) else []


def _is_date(text: str) -> bool:
    return bool(_DAY_OR_MONTH.match(text)) and pd.notna(
        pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
    )


def _shared_unit(texts: Sequence[str]) -> str | None:
    """The word that stands beside a number in nearly all the texts, unless the numbers only name things."""
    amounts = [x for x in map(_AMOUNT.fullmatch, _mostly(_AMOUNT.fullmatch, texts)) if x]
    numbers = {x["digits"].strip().lstrip("0") for x in amounts}
    are_padded = len({len(x["digits"]) for x in amounts}) == 1

    def unit(amount: re.Match[str]) -> str:
        before, after = amount["before"], amount["after"].strip(" )")
        if not before:
            return "" if _RANK.fullmatch(after) else after
        # Words before a number are mostly those of a label, as in "Region 7", "PSU 1" or "DE21".
        is_name = len(before.strip(" .-")) not in (2, 3) or {"1", "2", "3"} <= numbers
        is_name = is_name or (are_padded and not before.endswith(" "))
        return "" if is_name and not re.search(r"\d,\d{3}\b|\d[.,]\d\d\b", amount[0]) else before.strip()

    units = [unit(x) for x in amounts if unit(x)]
    if not units or len(units) < thresholds.SHARE_OF_ALIKE_TEXTS * len(texts[:_TEXTS_SEEN]):
        return None
    # A second unit allows for a plural, or for kg beside lb. Letters, as in classes 1A and 1B, get none.
    (first, count), *second = Counter(units).most_common(2)
    count += sum(more for other, more in second if min(len(other), len(first)) > 1)
    return first if count >= 0.9 * len(units) else None


def _warn_of_numbers_as_categories(what: str, name: str, levels: Sequence[Label]) -> None:
    """Only a warning, since the category dtype is also how one says that numbers are codes."""
    if len(levels) <= thresholds.AMOUNTS_MEASURED or not all(isinstance(level, Real) for level in levels):
        return
    if not (_GROUPING.search(name) and all(map(float.is_integer, np.array(levels, float)))):
        message = (
            f"{what} holds numbers as categories ({listing(levels, 3)}), so each gets a dummy of its own. "
            "If they are codes, that is right: say so with .astype(str).astype('category'), or with C() in a "
            f"formula. Only if they are amounts, convert them with .astype(float). {VALUE_LABELS}."
        )
        warn("numbers_as_categories", message, column=name, n_levels=len(levels))


def sorts_in_order(levels: Sequence[Label]) -> bool:
    """Sorted text is seldom in its natural order, unless it is made of grades' letters or rising numbers."""
    if len(levels) < 3 or not all(isinstance(level, str) for level in levels):
        return True
    numbers = [int(found[0]) for level in levels if (found := re.search(r"\d+", str(level)))]
    are_numbered = len(numbers) == len(levels) and numbers == sorted(set(numbers))
    return are_numbered or {str(level).upper() for level in levels} <= set("ABCDEFG")


def spelling(label: str) -> str:
    """What is left of a label without the accidents of typing, pasting and saving it."""
    with suppress(UnicodeError):
        label = label.encode("cp1252").decode()  # UTF-8 that was read in Windows' code page.
    label = _MARKUP.sub("", unicodedata.normalize("NFKC", label)).casefold()
    return " ".join(label.split()).rstrip(".")


def check_spellings(data: Dataset, key: Key, levels: Sequence[Label]) -> None:
    what, name, spellings = described(key, data.titles), title_of(key, data.titles), defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[spelling(level)].append(level)
    if twins := next((group for group in spellings.values() if len(group) > 1), None):
        found = (
            f"{what} has labels that differ only in case or spaces, a final dot, markup or their encoding "
            f"({listing(twins)})"
        )
        remedy = (
            "If they mean the same, clean them, as with .str.normalize('NFKC').str.strip(' .').str.lower()."
        )
        # A covariate's level that is split in two is still adjusted for. A cluster or an arm is not whole.
        if data.offers_as_is and not isinstance(key, str):
            raise refusal(data, key, f"{found}. {remedy}")
        warn(
            "spellings", f"{found}, and they are kept apart. {remedy}", private=[listing(twins)], column=name
        )


def check_marks(data: Dataset, key: Key, levels: Sequence[Label], is_category: bool) -> None:
    """A program's mark is a gap that the reader missed. An answer such as "Refused" is often kept."""
    if not (marks := missing_marks(levels, answers=True)):
        return
    found = f"{described(key, data.titles)} has the {named('label', marks)}"
    # The rule "indicator" would give the gaps a column of their own too.
    is_meant = is_category or (data.missing == "indicator" and isinstance(key, str))
    if missing_marks(levels) and not is_meant:
        message = f"{found}, as programs write for missing values. {READ_AS_MISSING}"
        question(data, key, "missing_as_label", message, marks=marks)
        return
    message = f"{found}. Such a label is a level like any other, though it may mark missing values."
    warn("missing_as_label", f"{message} {READ_AS_MISSING}", column=title_of(key, data.titles), marks=marks)


def check_numbers(
    data: Dataset, ends: Mapping[Key, Sequence[tuple[float, float, float]]], total_weight: float
) -> None:
    """`ends` has each partition's least, greatest and last value. Only a suspect column costs a pass."""
    ranges, lasts = {}, {}
    for key, each in ends.items():
        low, high, last = min(x[0] for x in each), max(x[1] for x in each), each[-1][2]
        _check_size(data, key, max(-low, high), total_weight)
        if key != WEIGHT and key not in data.as_is:
            ranges[key] = low, high
            # In a column of zeros and ones, the last row is often the greatest, and hardly ever a total.
            if max(low, 1) < last == high:
                lasts[key] = last
    for key in ranges:
        if isinstance(key, str):
            _check_identifier(data, key)
    if lasts and data.n >= thresholds.ROWS_TO_SEE_A_PATTERN:
        _check_totals(data, lasts)
    check_codes(data, ranges)


def _check_size(data: Dataset, key: Key, largest: float, total_weight: float) -> None:
    usable = largest == 0 or 1 / _LARGEST <= largest <= _LARGEST
    if not (np.isfinite(total_weight) if key == WEIGHT else usable):
        raise InputError(
            f"{described(key, data.titles)} has values of size {largest:.0e}, too "
            f"{'large' if largest > 1 else 'small'} to compute with. Change its units, or set any code for "
            "missing values to NaN."
        )
    share = largest / total_weight
    if key == WEIGHT and data.n >= thresholds.ROWS_TO_SEE_A_PATTERN and share > thresholds.DOMINANT_WEIGHT:
        message = (
            f"{described(key, data.titles)} gives one row {share:.0%} of all the weight, so results rest on "
            "that row, and intervals are wide. Check the weights, or trim them."
        )
        warn("dominant_weight", message, share=share)


def _check_identifier(data: Dataset, name: str) -> None:
    is_named, is_index = _IDENTIFIER.fullmatch(name), _SAVED_INDEX.fullmatch(name)
    if not (is_named or is_index or _COUNTER.fullmatch(name)):
        return
    what, values = described(name, data.titles), data.rows.sample(1000, np.random.default_rng(0))[name]
    values = values[~np.isnan(values)]
    n_labels = len(np.unique(values)) if (values % 1 == 0).all() else 0
    if is_named:
        code, found = "numeric_id", f"{what} is named like an ID"
        remedy = (
            "To adjust for its groups, make it text or a category, or absorb it as in "
            f"dml_plr(..., fixed_effects=[{name!r}]). If it only numbers the rows, leave it out."
        )
    elif is_index or n_labels == len(values) >= thresholds.ROWS_TO_SEE_A_PATTERN:
        code = "saved_index"
        found = f"{what} looks like an ID or a saved index ({', '.join(f'{x:g}' for x in values[:3])}, ...)"
        remedy = "If it is one, leave it out, or save the file without its index."
    else:
        return
    # A few values may be a scale, as party_id is, and a curve in them can follow each. A column without a
    # name is surely an index only if no value repeats.
    if data.strict and n_labels > thresholds.ID_LEAST_LEVELS and (is_named or n_labels == len(values)):
        raise refusal(data, name, f"{found}, which as a number adjusts for nothing. {remedy}")
    if is_named:
        remedy = "If it is one, make it text or a category, or leave it out."
    warn(code, f"{found}, and is used as a number. {remedy}", column=name)


def _check_totals(data: Dataset, last: Mapping[Key, float]) -> None:
    """`last` has the last row's values, in the columns where it is the greatest."""
    sums = data.rows.sum(
        lambda block: {key: np.array([np.nansum(block[key]), np.count_nonzero(block[key])]) for key in last}
    )
    for key, (total, count) in sums.items():
        if count >= thresholds.ROWS_TO_SEE_A_PATTERN and abs(total - 2 * last[key]) <= 1e-4 * last[key]:
            message = (
                f"{described(key, data.titles)} ends in {last[key]:g}, the sum of the rows above it. If the "
                "last row is a spreadsheet's totals, remove it."
            )
            question(data, key, "row_of_totals", message, value=last[key])
            return
