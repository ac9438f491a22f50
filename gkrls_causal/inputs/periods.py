"""The periods of a panel: their order, and how much time lies between them."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.options import listing

_YEAR_FIRST = re.compile(r"\d{4}-\d\d(-\d\d)?|\d{4}-?Q[1-4]")
# Months written as fractions of a year are seldom given to many digits.
_ROUNDING = 0.05


@dataclass(frozen=True)
class Periods:
    """The periods in order. `clock` is the time of each, counted in `steps`."""

    labels: tuple[Label, ...]
    clock: Vector
    steps: str

    @classmethod
    def of(cls, labels: Sequence[Label], what: str, is_ordered: bool) -> "Periods":
        """From sorted labels, or from those of an ordered category."""
        found = _clock(labels, what)
        if found is None and not is_ordered:
            raise InputError(
                f"{what} holds text ({listing(labels, 3)}), whose order in time is not known. Convert it "
                "with pd.to_numeric or pd.to_datetime, or declare the order with "
                "pd.Categorical(time, [...], ordered=True)."
            )
        if found is None or (np.diff(found[0]) <= 0).any():
            found = np.arange(len(labels)) * 1.0, "periods"
        return cls(tuple(labels), *found)

    def __len__(self) -> int:
        return len(self.labels)

    def elapsed(self, start: Indices, end: Indices) -> Vector:
        return np.round(self.clock[end] - self.clock[start], 9)


def _clock(labels: Sequence[Label], what: str) -> tuple[Vector, str] | None:
    if all(isinstance(x, Real) for x in labels):
        return _of_numbers(np.array(labels, float), what)
    if all(isinstance(x, pd.Period) for x in labels):
        return np.array(pd.PeriodIndex(labels).asi8, float), "periods"
    if all(isinstance(x, datetime.timedelta) for x in labels):
        return np.array(pd.to_timedelta(list(labels)) / pd.Timedelta(days=1)), "days"
    is_text = all(isinstance(x, str) and _YEAR_FIRST.fullmatch(x) for x in labels)
    if is_text or all(isinstance(x, datetime.date) for x in labels):
        try:
            return _of_dates(pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in labels]))
        except ValueError:
            # School years, such as 2012-13, look like months and sort as they should.
            return np.arange(len(labels)) * 1.0, "periods"
    return None


def _of_numbers(values: Vector, what: str) -> tuple[Vector, str]:
    if coded := _of_codes(values):
        return coded
    if (values % 1 == 0).all():
        # Subtracted as they stand, 202012 and 202101 would be 89 apart.
        for digits, pattern in ((6, "%Y%m"), (8, "%Y%m%d")):
            if 19 * 10 ** (digits - 2) <= values[0] and values[-1] < 21 * 10 ** (digits - 2):
                dates = pd.to_datetime(values.astype(int).astype(str), format=pattern, errors="coerce")
                if not dates.hasnans:
                    return _of_dates(dates)
    elif len(values) > 1:
        counts = np.diff(values) / np.diff(values).min()
        if np.abs(counts - counts.round()).max() < _ROUNDING:
            return np.append(0, counts.round().cumsum()), "periods"
    return values, f"the units of {what}"


def _of_codes(values: Vector) -> tuple[Vector, str] | None:
    """Quarters written as 2010.4 or 20104, and months as 2010.12."""
    for scale, base, per_year, steps in (
        (10, 10, 4, "quarters"),
        (1, 10, 4, "quarters"),
        (100, 100, 12, "months"),
    ):
        codes = np.round(values * scale)
        years, parts = np.divmod(codes, base)
        is_code = np.allclose(codes, values * scale, rtol=0, atol=0.02) and (np.abs(years - 2000) < 100).all()
        if is_code and parts.min() >= 1 and parts.max() <= per_year:
            # With no third part in several years, they are halves.
            halves = base == 10 and parts.max() == 2 and np.ptp(years) > 0
            return (2 * years + parts, "half years") if halves else (per_year * years + parts, steps)
    return None


def _of_dates(dates: pd.DatetimeIndex) -> tuple[Vector, str]:
    """In the longest steps of the calendar that divide every gap."""
    days = np.array((dates - dates[0]) / pd.Timedelta(days=1))
    months = np.array(12.0 * dates.year + dates.month)
    if (np.diff(days) % 7 == 0).all() and (np.diff(days) < 28).any():
        return days / 7, "weeks"
    if np.diff(months).all() and (np.diff(days) >= 25).all():
        size, steps = next(
            x for x in ((12, "years"), (3, "quarters"), (1, "months")) if not (np.diff(months) % x[0]).any()
        )
        return months / size, steps
    return (days / 7, "weeks") if (days % 7 == 0).all() else (days, "days")
