"""Instruments under nonlinear confounding.

The calls are at their defaults, and effects are near 1. Intervals and sets are 95%.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.sandbox.regression.gmm import IV2SLS

from benchmarks.designs import curved_index
from benchmarks.harness import (
    Table,
    judged,
    seeded,
    sized,
    studies,
    summary,
)
from benchmarks.report import Csv, columns, percent, wide
from gkrls_causal import (
    dml_late,
    dml_pliv,
)

SEED = 170_000
N_ROWS = 1000
COVARIATES = ["a", "b", "c", "e", "f"]


def covariates(rng, n):
    """With a function of them that the instrument and the outcome share."""
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 5)), columns=COVARIATES)
    return frame, np.cos(1.5 * frame.a) + 0.5 * frame.b * frame.c + 0.5 * frame.e


def continuous(rng, n, strength, n_instruments=1, n_clusters=None):
    """Every row's effect is 1. Clusters share a part of each instrument and of the hidden cause."""
    frame, bend = covariates(rng, n)
    cluster, shared = np.arange(n) % (n_clusters or n), 0.5 * bool(n_clusters)
    hidden, *own = (
        rng.normal(size=(n_instruments + 1, n)) + shared * rng.normal(size=(n_instruments + 1, n))[:, cluster]
    )
    z = {f"z{j}": 0.6 * bend + x for j, x in enumerate(own)}
    d = strength * sum(z.values()) + 0.5 * bend + np.abs(frame.f) + hidden + 0.5 * rng.normal(size=n)
    y = d + bend + np.sin(frame.f) + hidden + (0.3 + 0.2 * np.abs(own[0])) * rng.normal(size=n)
    return frame.assign(**z, d=d, y=y, cluster=cluster, effect=1.0, complies=True)


def binary(rng, n, strength, one_sided=False):
    """Effects vary with a covariate and with the hidden cause, so the compliers' is not everybody's."""
    frame, bend = covariates(rng, n)
    z, hidden = rng.binomial(1, expit(0.8 * bend)), rng.normal(size=n)
    taste = hidden + 0.3 * bend + 0.3 * frame.f
    low, high = (taste > 0.5) & (not one_sided), taste + strength > 0.5
    d, effect = np.where(z, high, low).astype(int), 1 + 0.3 * frame.f + 0.3 * hidden
    y = effect * d + bend + np.sin(frame.f) + hidden + 0.5 * rng.normal(size=n)
    return frame.assign(z0=z, d=d, y=y, effect=effect, complies=high & ~low)


DESIGNS = {
    "Strong": partial(continuous, strength=0.6),
    "Weak": partial(continuous, strength=0.06),
    "Two weak, 30 clusters": partial(continuous, strength=0.12, n_instruments=2, n_clusters=30),
    "Two-sided": partial(binary, strength=1.5),
    "One-sided": partial(binary, strength=1.0, one_sided=True),
    "Weak, two-sided": partial(binary, strength=0.15),
}
CELLS = [
    ("dml_pliv", "Strong", dml_pliv),
    ("dml_pliv", "Weak", dml_pliv),
    ("dml_pliv", "Two weak, 30 clusters", partial(dml_pliv, cluster="cluster")),
    ("dml_late", "Two-sided", dml_late),
    ("dml_late", "One-sided", dml_late),
    ("dml_late", "Weak, two-sided", dml_late),
    ('dml_late, `balancing="kbal"`', "Two-sided", partial(dml_late, balancing="kbal")),
]


@cache
def truth(design):
    """The compliers' mean effect among two million rows."""
    frame = DESIGNS[design](np.random.default_rng(0), sized(2_000_000, 20_000))
    return frame.effect[frame.complies].mean()


def one_run(design, estimator, rng):
    frame, effect = DESIGNS[design](rng, N_ROWS).assign(one=1.0), truth(design)
    z, controls = list(frame.filter(regex="^z")), ["one", *COVARIATES]
    result = estimator("y", "d", z, COVARIATES, data=frame, n_jobs=1)
    line, robust = (
        IV2SLS(frame.y, frame[["d", *controls]], frame[z + controls]).fit(),
        result.robust_conf_set(),
    )
    return judged(result, effect) | {
        "linear": line.params["d"] - effect,
        "f": result.first_stage().f_statistic,
        "robust": float(any(low <= effect <= high for low, high in robust)),
        "unbounded": float(np.isinf(robust).any()),
        "weak": float(any("weak for" in text for text in result.warnings)),
        "other": float(any("weak for" not in text for text in result.warnings)),
    }


def show(records):
    cells = records.fillna({"covered": 0, "robust": 0}).groupby(["estimator", "design"], sort=False)
    medians = {"f": "Median F", "error": "Median bias", "linear": "Of linear 2SLS"}
    shares = {
        "covered": "Printed interval covers",
        "robust": "Robust set covers",
        "unbounded": "Set is unbounded",
    }
    shares |= {"weak": "Warned of weakness", "other": "Warned of anything else"}
    table = cells[list(medians)].median().join(cells[list(shares)].mean().map(percent))
    table = table.rename(columns=medians | shares).reset_index(names=["Call", "Instrument"])
    yield columns(table, *table.columns[:-2])
    yield Csv(table)


def judges(rng, is_clustered):
    """160 judges have about 6 cases each, in 40 courts. Lenient judges get the harder cases.

    With clusters, a defendant has two cases, which mostly go to one judge.
    """
    n, size = 960, 2 if is_clustered else 1
    frame, index = curved_index(rng, n // size)
    person, court = np.arange(n) // size, np.arange(n // size) % 40
    frame, index, court = frame.iloc[person].reset_index(drop=True), index[person], court[person]
    leniency, of_court = np.sort(0.3 * rng.uniform(-1.7, 1.7, (40, 4))), rng.normal(size=(2, 40))
    luck = np.where(rng.random((n, 1)) < 0.8, rng.gumbel(size=(n, 4))[person], rng.gumbel(size=(n, 4)))
    seat = np.argmax(luck + np.outer(index, np.arange(4) / 4), axis=1)
    hidden = (rng.normal(size=n)[person] + 0.5 * rng.normal(size=n)) / np.sqrt(1.25)
    d = 1 * (leniency[court, seat] + 0.05 * of_court[0, court] + 0.1 * index + 0.2 * hidden > 0)
    y = d + 2 * index + of_court.sum(axis=0)[court] + hidden + 0.5 * rng.normal(size=n)
    options = {"fixed_effects": court, "cluster": person if is_clustered else None, "n_jobs": 1}
    result = dml_pliv(y, d, pd.Categorical(4 * court + seat), frame, **options)
    dummies = pd.get_dummies(4 * court + seat).to_numpy(float)
    known = np.column_stack([pd.get_dummies(court).to_numpy(float), index])
    both = np.column_stack([dummies, known])
    moved = both @ np.linalg.lstsq(both, d)[0] - known @ np.linalg.lstsq(known, d)[0]
    error = moved @ y / (moved @ d) - 1
    yield judged(result, 1.0, "Effect")
    yield {"quantity": "Robust set", "covered": result.robust_p_value(1.0) > 0.05}
    yield {"quantity": "2SLS on dummies", "error": error}


def show_judges(records):
    table, picks = summary(records), {x: ("", "Effect", x) for x in ("Bias", "RMSE", "Coverage")}
    picks |= {
        "Robust set covers": ("", "Robust set", "Coverage"),
        "Bias of 2SLS": ("", "2SLS on dummies", "Bias"),
    }
    yield wide(table, picks)


JUDGES = {
    "Single cases": partial(judges, is_clustered=False),
    "Clustered defendants": partial(judges, is_clustered=True),
}
TABLES = [
    Table(
        "strength",
        {
            (design, name): partial(seeded, SEED, list(DESIGNS).index(design), partial(one_run, design, call))
            for name, design, call in CELLS
        },
        title="Strong and weak instruments",
        runs=100,
        note="Each run has 1,000 rows. Bias is a median, since a ratio of estimates need have no mean. Under "
        "a weak instrument, the printed interval spans the robust set.",
        show=show,
    ),
    Table(
        "judges",
        studies(JUDGES, 290_000, first=5),
        title="Judges",
        runs=200,
        note="160 judges in 40 courts have about six cases each. 2SLS uses their dummies, and controls for "
        "the true confounding index.",
        show=show_judges,
    ),
]
