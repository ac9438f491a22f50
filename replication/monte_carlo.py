"""Summaries over independent runs, each with its Monte Carlo standard error."""

from typing import NamedTuple

import numpy as np


class Measured(NamedTuple):
    value: float
    error: float

    def __format__(self, form: str) -> str:
        return f"{self.value:{form}} ± {self.error:{form.lstrip('+')}}"

    def root(self) -> "Measured":
        return Measured(np.sqrt(self.value), self.error / (2 * np.sqrt(self.value)))


def mean(values) -> Measured:
    values = np.asarray(values, dtype=float)
    return Measured(values.mean(), values.std(ddof=1) / np.sqrt(len(values)))


def rmse(errors) -> Measured:
    return mean(np.square(errors)).root()


def ratio(top, bottom) -> Measured:
    """The ratio of two means over the same runs, by the delta method."""
    top, bottom = np.asarray(top), np.asarray(bottom)
    value = top.mean() / bottom.mean()
    return Measured(value, mean(top - value * bottom).error / bottom.mean())


def rmse_ratio(errors, others) -> Measured:
    return ratio(np.square(errors), np.square(others)).root()
