"""Timing two sides in turns, so that a change in the machine's speed falls on both."""

import time
from dataclasses import dataclass

import numpy as np


def seconds(work, repeats=1):
    """The median over some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(rounds, *sides):
    """Each side's results, as an array with a row for each round."""
    results = [[side() for side in sides] for _ in range(rounds)]
    return [np.array(side) for side in zip(*results, strict=True)]


@dataclass(frozen=True)
class Ratio:
    """One ratio for each round."""

    values: np.ndarray

    def __format__(self, spec):
        middle, low, high = (format(at(self.values), spec) for at in (np.median, np.min, np.max))
        return f"{middle} ({low} to {high})"
