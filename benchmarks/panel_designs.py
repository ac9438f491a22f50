"""Simulated panels with nonlinear confounding. The column `effect` holds the truth."""

import numpy as np
import pandas as pd

COVARIATES = ["a", "b", "c"]


def long(y, d, effect, x):
    """From arrays with a row for each unit. `x` has the covariates first, and may have one period."""
    unit, time = np.indices(y.shape)
    columns = {"unit": unit, "time": time, "y": y + d * effect, "d": d * 1, "effect": d * effect}
    columns |= dict(zip(COVARIATES, x, strict=True))
    return pd.DataFrame({name: np.broadcast_to(value, y.shape).ravel() for name, value in columns.items()})


def noise(rng, shape):
    """Autoregressive, with correlation 0.5 and variance 1."""
    found = rng.normal(size=shape)
    for period in range(1, shape[1]):
        found[:, period] = 0.5 * found[:, period - 1] + 0.75**0.5 * found[:, period]
    return found


def with_gaps(rng, frame, share=0.15):
    return frame[rng.random(len(frame)) > share]


def doses(rng, n_units, n_periods):
    """A dose whose effect is 1. Unit effects go with the covariates' levels, and with their squares."""
    shape = n_units, n_periods
    level = rng.normal(size=(3, n_units, 1))
    a, b, c = x = 0.7 * level + 0.7 * rng.normal(size=(3, *shape)) + np.linspace(0, 0.3, n_periods)
    own = level[0] + np.mean(b**2, axis=1, keepdims=True) + rng.normal(size=(n_units, 1))
    d = own + np.abs(a) + np.sin(1.5 * b) + 0.3 * c + rng.normal(size=n_periods) + rng.normal(size=shape)
    y = 2 * own + 0.5 * a**2 + np.sin(1.5 * b) + 0.5 * b * c + rng.normal(size=n_periods) + noise(rng, shape)
    return long(y, d, 1.0, x)


def _starts(rng, risk, sizes, n_periods):
    """Units adopt in the order of their `risk` plus noise, in cohorts of these sizes by period."""
    starts = np.full(len(risk), n_periods)
    chosen = np.argsort(-risk - rng.logistic(size=len(risk)))[: sum(sizes.values())]
    starts[chosen] = rng.permutation(np.repeat(list(sizes), list(sizes.values())))
    return starts[:, None]


def _growing(starts, n_periods):
    since = np.arange(n_periods) - starts
    return since >= 0, 1 + 0.25 * since


def adoption(rng, n_units, n_periods, sizes):
    """Trends and adoption both depend on the covariates. The effect grows with time since adoption."""
    a, b, c = x = rng.uniform(-2, 2, size=(3, n_units, 1))
    starts = _starts(rng, (0.9 * np.abs(a) + 0.6 * np.sin(1.5 * b))[:, 0], sizes, n_periods)
    trend = (0.6 * a**2 + np.sin(1.5 * b) + 0.3 * c) * np.linspace(0, 2, n_periods)
    own = a + (starts < n_periods) + rng.normal(size=(n_units, 1))
    y = own + trend + rng.normal(size=n_periods) + noise(rng, (n_units, n_periods))
    return long(y, *_growing(starts, n_periods), x)


def cross_sections(rng, n_rows, n_periods, sizes):
    """Each person of `adoption` is seen once, and `unit` is the cohort."""
    frame = adoption(rng, n_rows, n_periods, sizes)
    frame["unit"] = frame.groupby("unit").d.transform("sum")
    return frame.iloc[np.arange(n_rows) * n_periods + rng.integers(n_periods, size=n_rows)]


def trajectories(rng, n_units, n_periods, sizes):
    """Units load on a trend and a cycle. Those that swing widely, either way, adopt more and fall later."""
    a, b, c = x = rng.uniform(-2, 2, size=(3, n_units, 1))
    slope, swing = rng.uniform(-2, 2, size=(2, n_units, 1))
    starts = _starts(rng, (0.9 * np.abs(swing) + 0.4 * slope + 0.3 * a)[:, 0], sizes, n_periods)
    time = np.arange(n_periods)
    later = np.maximum(time - min(sizes) + 1, 0) / (n_periods - min(sizes))
    y = (
        b
        + rng.normal(size=(n_units, 1))
        + (slope + 0.5 * a) * 3 * time / n_periods
        + 2 * swing * np.sin(time)
    )
    y = y - 0.6 * swing**2 * later + 0.3 * c * later + 0.5 * noise(rng, y.shape)
    return long(y, *_growing(starts, n_periods), x)
