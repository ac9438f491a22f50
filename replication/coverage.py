"""Tables A.1 and A.2 of the gKRLS supplement: how often intervals cover a bivariate surface."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal import KRLS, gkrls
from replication.monte_carlo import mean
from replication.page import Claim, Page, legend_below, panels, span


class Plan(NamedTuple):
    runs: int
    seed: int


FULL = Plan(runs=200, seed=1101)
QUICK = Plan(runs=15, seed=1)

N_ROWS, N_CLUSTERS, WIDTH_X, WIDTH_Z = 250, 40, 0.3, 0.4
GRID = np.array(list(product(np.linspace(0, 1, 40), repeat=2)))
INDEPENDENT, CLUSTERED = "Independent errors (Table A.1)", "Clustered errors (Table A.2)"
CORRELATIONS = {INDEPENDENT: 0.0, CLUSTERED: 0.6}
MODELS = {
    "KRLS": KRLS(bandwidth="paper", vcov="frequentist", n_jobs=1),
    "gKRLS": gkrls(bandwidth="paper", n_jobs=1),
    "gKRLS + linear": gkrls(bandwidth="paper", linear=True, n_jobs=1),
    "gKRLS, learned": gkrls(n_jobs=1),
}
# The rows of each table, with the paper's coverage, mean absolute error and mean standard error.
ROWS = {
    INDEPENDENT: {
        ("KRLS", "frequentist"): (0.526, 0.170, 0.086),
        ("KRLS", "bayes"): (0.859, 0.170, 0.167),
        ("gKRLS", "bayes"): (0.850, 0.175, 0.182),
        ("gKRLS + linear", "bayes"): (0.931, 0.218, 0.261),
        ("gKRLS, learned", "bayes"): None,
    },
    CLUSTERED: {
        ("KRLS", "frequentist"): (0.522, 0.150, 0.072),
        ("gKRLS", "bayes"): (0.775, 0.148, 0.126),
        ("gKRLS", "clustered"): (0.879, 0.148, 0.153),
        ("gKRLS", "clustered robust_bayes"): None,
        ("gKRLS + linear", "bayes"): (0.844, 0.156, 0.151),
        ("gKRLS + linear", "clustered"): (0.909, 0.156, 0.172),
        ("gKRLS + linear", "clustered robust_bayes"): None,
        ("gKRLS, learned", "bayes"): None,
        ("gKRLS, learned", "clustered"): None,
        ("gKRLS, learned", "clustered robust_bayes"): None,
    },
}


def truth(X):
    """Equation A.5b, with the constant of the mgcv example that it comes from."""

    def hill(x, z):
        return np.exp(-(((X[:, 0] - x) / WIDTH_X) ** 2) - ((X[:, 1] - z) / WIDTH_Z) ** 2)

    return np.pi**WIDTH_X * WIDTH_Z * (1.2 * hill(0.2, 0.3) + 0.8 * hill(0.7, 0.8))


def draw(rng, correlation):
    X, cluster = rng.uniform(size=(N_ROWS, 2)), rng.integers(N_CLUSTERS, size=N_ROWS)
    shared, own = rng.normal(size=N_CLUSTERS)[cluster], rng.normal(size=N_ROWS)
    return X, truth(X) + np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own, cluster


def intervals(model, variance, cluster):
    options = {
        "clustered": {"cluster": cluster, "vcov": "robust_bayes" if model.bandwidth == "auto" else None},
        "clustered robust_bayes": {"cluster": cluster, "vcov": "robust_bayes"},
    }
    return model.predict_interval(GRID, **options.get(variance, {"vcov": variance}))


def compute(plan):
    """By row of the tables: each run's means over the grid, and each point's coverage over the runs."""
    surface, runs, points = truth(GRID), {}, {}
    for count, (design, _) in enumerate(product(ROWS, range(plan.runs))):
        X, y, cluster = draw(np.random.default_rng([plan.seed, count]), CORRELATIONS[design])
        fitted = {name: model.fit(X, y) for name, model in MODELS.items()}
        for name, variance in ROWS[design]:
            found, key = intervals(fitted[name], variance, cluster), (design, name, variance)
            covered = ((found.conf_low <= surface) & (surface <= found.conf_high)).to_numpy()
            scores = covered.mean(), (found.estimate - surface).abs().mean(), found.std_error.mean()
            runs.setdefault(key, []).append(scores)
            points[key] = points.get(key, 0) + covered / plan.runs
    return {key: pd.DataFrame(rows, columns=["coverage", "mae", "se"]) for key, rows in runs.items()}, points


def claims(runs):
    def gain(design, name, before, after):
        return mean(runs[design, name, after].coverage - runs[design, name, before].coverage)

    def printed(design):
        """Our runs beside the paper's figures, for the rows that it has."""
        return [(runs[design, *row], paper) for row, paper in ROWS[design].items() if paper]

    bayes = gain(INDEPENDENT, "KRLS", "frequentist", "bayes")
    clustered = [gain(CLUSTERED, name, "bayes", "clustered") for name in ("gKRLS", "gKRLS + linear")]
    found = [
        Claim(
            "Bayesian errors raise the coverage of KRLS by 0.333",
            f"By {bayes:.3f} (agreement: any rise)",
            bayes.value > 0,
        ),
        Claim(
            "Clustered errors raise that of gKRLS by 0.104, and by 0.065 with linear terms",
            f"By {clustered[0]:.3f} and {clustered[1]:.3f} (agreement: any rise)",
            min(each.value for each in clustered) > 0,
        ),
    ]
    for design, label in ((INDEPENDENT, "Table A.1"), (CLUSTERED, "Table A.2")):
        gaps = [ours.coverage.mean() - paper[0] for ours, paper in printed(design)]
        ratios = [ours.mae.mean() / paper[1] for ours, paper in printed(design)]
        found += [
            Claim(
                f"The coverages in {label}",
                f"Ours less the paper's: {span(gaps, '+.3f')} (agreement: within 0.05)",
                max(map(abs, gaps)) <= 0.05,
            ),
            Claim(
                f"The mean absolute errors in {label}",
                f"Ours over the paper's: {span(ratios)} (agreement: within 10%)",
                max(abs(each - 1) for each in ratios) <= 0.1,
            ),
        ]
    return found


def plot(points):
    figure, axes = panels(columns=len(ROWS[INDEPENDENT]), sharey=True)
    for ax, (row, paper) in zip(axes, ROWS[INDEPENDENT].items(), strict=True):
        ax.plot(truth(GRID), points[INDEPENDENT, *row], ".", ms=2, alpha=0.5, label="A point of the grid")
        ax.axhline(0.95, color="black", lw=1, label="Nominal")
        if paper:
            ax.axhline(paper[0], color="#D55E00", ls="--", label="The paper's average")
        ax.set(title="\n".join(row), xlabel="True value", ylim=(-0.02, 1.02))
    axes[0].set_ylabel("Coverage")
    legend_below(figure)
    return figure


def table(runs, design):
    rows = []
    for (name, variance), paper in ROWS[design].items():
        ours, row = runs[design, name, variance], {"Model": name, "Variance": variance}
        for position, heading in enumerate(("Coverage", "MAE", "Mean SE")):
            row[heading] = f"{mean(ours.iloc[:, position]):.3f}"
            row[f"{heading}, paper"] = f"{paper[position]:.3f}" if paper else ""
        rows.append(row)
    return pd.DataFrame(rows)


def present(results, plan):
    runs, points = results
    setup = f"""
        Section A.1.1 of the gKRLS supplement: 95% intervals for a surface of two hills on a 40 by 40 grid,
        from {N_ROWS} rows with noise of variance 1. In the second table the rows fall into {N_CLUSTERS}
        clusters, within which the noise has correlation 0.6. There are {plan.runs} runs (the paper: 200),
        each with fresh covariates, and ± is one Monte Carlo SE.

        The supplement omits the hills' widths. They are taken from the mgcv example that it cites, 0.3 and
        0.4, and so is the leading constant, π^0.3 · 0.4, which the supplement prints differently. On this
        reading R's gKRLS 1.0.4 also misses Table A.1's errors: it has coverage 0.852 and MAE 0.122, or 0.921
        and 0.130 with linear terms. The paper's `gam` rows are a tensor spline, which this library does not
        have.

        "frequentist" is the default variance of R's KRLS. "learned" is the default `gkrls()`, and
        `robust_bayes` adds the Bayesian allowance for smoothing bias to the clustered sandwich. Neither is in
        the paper.
    """
    caption = "The counterpart of Figure A.1: coverage at each point of the grid, with independent errors."
    tables = {design: table(runs, design) for design in ROWS}
    return Page("Coverage of intervals for a surface", setup, claims(runs), plot(points), caption, tables)
