"""Checks on the levels of a column that was read as labels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs import texts as text
from gkrls_causal.inputs.options import listing, named

# Up to the first count, amounts such as doses are likely to be arms. Past the second, they were measured.
_FEW_AMOUNTS, _MANY_AMOUNTS = 5, 12
_MANY_LEVELS = 20
_GROUPING = re.compile(
    r"(?i)(^|[^a-z])(id|code|fips|zip|year|wave|period|month|week|cohort|group|cluster|block|strat(um|a)|site"
    r"|state|county|country|region|district|province|city|village|school|class|firm|industry|occupation)"
    r"(id|code|fips?)?\d*$"
)
_MARKUP = re.compile(r"</?[a-z]+>|&nbsp;|\x1b\[[\d;]*m|^\*\*(?=\w)|(?<=\w)\*\*$|[\x00\u200b\ufeff]")
_VALUE_LABELS = (
    "pandas reads a Stata or SPSS variable as categories if even one of its values has a label. Read the "
    "file with convert_categoricals=False"
)


def sort_levels(levels: Collection[Label], what: str) -> tuple[Label, ...]:
    try:
        return tuple(sorted(levels))  # type: ignore[type-var]
    except TypeError:
        numbers = np.sort(np.array([x for x in levels if isinstance(x, Real)], float)).tolist()
        others = sorted((x for x in levels if not isinstance(x, Real)), key=str)
    if not numbers:
        raise InputTypeError(
            f"{what} mixes labels of different types ({listing(others, 4)}). Convert them all to text."
        )
    raise InputTypeError(
        f"{what} mixes labels of different types: {listing(others, 3)} among numbers such as {numbers[0]:g}. "
        f"{_VALUE_LABELS}, and set any code for missing values to NaN. If all are categories, convert them "
        "to text."
    )


def refuse_numbers_with_gaps(what: str, levels: Sequence[Label]) -> None:
    """A reader that does not know a file's code for missing values reads the whole column as text."""
    codes = text.gaps(levels)
    rest = [level for level in levels if level not in codes] if codes else []
    if len(rest) > 1 and all(isinstance(level, str) and text.is_number(level) for level in rest):
        raise InputError(
            f"{what} holds numbers stored as text ({listing([*codes, *rest], 3)}). "
            f"{text.how_to_convert(codes)} {text.OPT_IN}"
        )


def check_text(what: str, levels: Sequence[Label], n_rows: int) -> None:
    """Refuse plain text that was hardly meant to become one dummy per value."""
    texts = [level for level in levels if isinstance(level, str)]
    if dates := text.mostly(text.is_date, texts):
        raise InputError(
            f"{what} holds dates as text ({listing(dates, 3)}). Convert it to a number. {text.OPT_IN}"
        )
    if text.mostly(text.is_number, texts):
        raise InputError(
            f"{what} holds numbers stored as text ({listing(text.hardest_first(texts), 3)}). "
            f"{text.how_to_convert(texts)} {text.OPT_IN}"
        )
    unit = text.unit_of(texts)
    if unit and len(amounts := [each for each in texts if unit in each]) > _FEW_AMOUNTS:
        message = (
            f"{what} holds numbers with the unit {unit!r} ({listing(amounts, 3)}), which as text make "
            f"{len(texts):,} separate levels. {text.how_to_convert(amounts)} {text.OPT_IN}"
        )
        if len(texts) > _MANY_AMOUNTS:
            raise InputError(message)
        warn("untyped", message)
    if len(levels) > max(_MANY_LEVELS, n_rows / 2):
        raise InputError(
            f"{what} has {len(levels):,} different labels in {n_rows:,} rows ({listing(levels, 2)}), so it "
            f"looks like an ID. Leave it out, or pass it as cluster=. {text.OPT_IN}"
        )


def warn_of_numbers_as_categories(what: str, name: str, levels: Sequence[Label]) -> None:
    """Only a warning, since the category dtype is also how one says that numbers are codes."""
    if len(levels) <= _MANY_AMOUNTS or not all(isinstance(level, Real) for level in levels):
        return
    if not (_GROUPING.search(name) and all(map(float.is_integer, np.array(levels, float)))):
        warn(
            "untyped",
            f"{what} holds numbers as categories ({listing(levels, 3)}), so each gets a dummy of its own. "
            "If they are codes, that is right: say so with .astype(str).astype('category'), or with C() in a "
            f"formula. Only if they are amounts, convert them with .astype(float). {_VALUE_LABELS}.",
        )


def warn_of_alphabetical_order(what: str, levels: Sequence[Label]) -> None:
    """Sorted text is seldom in its natural order, unless it is made of grades' letters or rising numbers."""
    if len(levels) < 3 or not all(isinstance(level, str) for level in levels):
        return
    numbers = [int(found[0]) for level in levels if (found := re.search(r"\d+", str(level)))]
    are_numbered = len(numbers) == len(levels) and numbers == sorted(set(numbers))
    if not (are_numbered or all(len(str(level)) == 1 for level in levels)):
        warn(
            "untyped",
            f"{what} is text with no declared order, so its classes are taken to rise alphabetically: "
            f"{listing(levels)}. Declare their order with pd.Categorical(y, [...], ordered=True), or pl.Enum.",
        )


def _spelling(label: str) -> str:
    """What is left of a label without the accidents of typing, pasting and saving it."""
    with suppress(UnicodeError):
        label = label.encode("cp1252").decode()  # UTF-8 that was read in Windows' code page.
    label = _MARKUP.sub("", unicodedata.normalize("NFKC", label)).casefold()
    return " ".join(label.split()).rstrip(".")


def warn_of_spellings(what: str, levels: Sequence[Label]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[_spelling(level)].append(level)
    if twins := next((group for group in spellings.values() if len(group) > 1), None):
        warn(
            "untyped",
            f"{what} has labels that differ only in case or spaces, a final dot, markup or their encoding "
            f"({listing(twins)}), and they are kept apart. If they mean the same, clean them, as with "
            ".str.normalize('NFKC').str.strip(' .').str.lower().",
        )
    if blanks := text.gaps(levels, answers=True):
        warn(
            "untyped",
            f"{what} has the {named('label', blanks)}. Such a label is a level like any other, though it "
            f"may mark missing values. {text.READ_AS_MISSING}",
        )
