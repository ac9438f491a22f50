"""Section 4.1 and Figure 3 of the gKRLS article: fixed effects inside and outside the kernel."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal import KRLS, gkrls
from replication.monte_carlo import mean, rmse, rmse_ratio
from replication.page import Claim, Page, legend_below, panels, span


class Plan(NamedTuple):
    runs: int
    correlations: tuple[float, ...]
    seed: int


CORRELATIONS = (0.0, 0.3, 0.6, 0.9)
FULL = Plan(runs=125, correlations=CORRELATIONS, seed=4101)
QUICK = Plan(runs=6, correlations=(0.0, 0.9), seed=1)

N_GROUPS, GROUP_SIZE, NOISE_VARIANCE = 50, 10, 1.25
INSIDE, OUTSIDE, LINEAR = "KRLS, groups inside", "gKRLS, groups outside", "gKRLS + linear"
MODELS = {
    "OLS": gkrls("y ~ x1 + x2", n_jobs=1),
    "Random effects": gkrls("y ~ x1 + x2 + re(group)", n_jobs=1),
    "Fixed effects": gkrls("y ~ x1 + x2 + group", n_jobs=1),
    INSIDE: KRLS("y ~ x1 + x2 + group", bandwidth="paper", penalty_bounds=(1e-4, 500), n_jobs=1),
    OUTSIDE: gkrls("y ~ group + kernel(x1, x2)", bandwidth="paper", n_jobs=1),
    LINEAR: gkrls("y ~ group + kernel(x1, x2)", bandwidth="paper", linear=True, n_jobs=1),
    "gKRLS, learned bandwidths": gkrls("y ~ group + kernel(x1, x2)", n_jobs=1),
}


def linear(x1, x2):
    """The surface, and its derivative in x1."""
    return 0.5 * x1 + 0.2 * x2, 0.5


def nonlinear(x1, x2):
    low = np.exp(-((x1 - 0.15) ** 2 + (x2 - 0.15) ** 2) / 4)
    high = 2.5 * np.exp(-((x1 - 0.5) ** 2 + (x2 - 0.5) ** 2) / 2.5)
    return low + high, -2 * (low * (x1 - 0.15) / 4 + high * (x1 - 0.5) / 2.5)


SURFACES = {"linear": linear, "nonlinear": nonlinear}


def draw(rng, surface, rho):
    """A data set, and the true average marginal effect of x1 in it."""
    group = np.repeat(np.arange(N_GROUPS), GROUP_SIZE)
    effect, centre = rng.multivariate_normal([0, 0], [[3, rho], [rho, 0.3]], N_GROUPS, method="cholesky").T
    x1, x2 = rng.normal(centre[group]), rng.normal(size=len(group))
    height, slope = surface(x1, x2)
    y = rng.normal(height + effect[group], np.sqrt(NOISE_VARIANCE))
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "group": pd.Categorical(group)}), np.mean(slope)


def compute(plan):
    rows = []
    cells = product(SURFACES, plan.correlations, range(plan.runs))
    for count, (surface, rho, run) in enumerate(cells):
        data, truth = draw(np.random.default_rng([plan.seed, count]), SURFACES[surface], rho)
        errors = {
            name: each.fit(data).marginal_effects("x1", vcov="bayes").estimate - truth
            for name, each in MODELS.items()
        }
        r2 = 1 - NOISE_VARIANCE / data.y.var()
        rows.append({"surface": surface, "rho": rho, "run": run, "r2": r2, **errors})
    return pd.DataFrame(rows)


def claims(errors, plan):
    def compare(surface, model, other):
        runs = errors[errors.surface == surface]
        return rmse_ratio(runs[model], runs[other])

    def lower(paper, surface, model, other):
        found = compare(surface, model, other)
        return Claim(paper, f"RMSE of `{model}` over `{other}`: {found:.2f}", found.value < 1)

    def outside_wins(surface):
        cells = errors[errors.surface == surface].groupby("rho")
        found = [rmse_ratio(runs[OUTSIDE], runs[INSIDE]) for _, runs in cells]
        return Claim(
            f"{surface.capitalize()} surface: groups do better outside the kernel, at every rho",
            "RMSE outside over inside, by rho: " + ", ".join(f"{each:.2f}" for each in found),
            all(each.value < 1 for each in found),
        )

    flat = errors[errors.surface == "linear"]
    first, last = (flat[flat.rho == rho] for rho in (plan.correlations[0], plan.correlations[-1]))
    growth = {name: rmse(last[name]).value / rmse(first[name]).value for name in MODELS}
    bias = {name: mean(flat[name]) for name in (INSIDE, OUTSIDE)}
    r2 = errors.groupby(["surface", "rho"]).r2.mean()
    return [
        Claim(
            "OLS and random effects worsen as rho grows",
            f"Linear surface, RMSE at the largest rho over that at 0: {growth['OLS']:.1f} and "
            f"{growth['Random effects']:.1f}",
            min(growth["OLS"], growth["Random effects"]) > 1,
        ),
        Claim(
            "Linear surface: rho hardly affects either kernel method",
            f"The same ratio: {growth[INSIDE]:.2f} inside, {growth[OUTSIDE]:.2f} outside "
            "(agreement: within 25%)",
            all(abs(growth[name] - 1) < 0.25 for name in (INSIDE, OUTSIDE)),
        ),
        lower("Linear surface: fixed effects beat the kernel methods", "linear", "Fixed effects", OUTSIDE),
        *map(outside_wins, SURFACES),
        lower("Nonlinear surface: gKRLS beats the linear models", "nonlinear", OUTSIDE, "Fixed effects"),
        lower("Nonlinear surface: so does KRLS", "nonlinear", INSIDE, "Fixed effects"),
        lower("Adding linear terms helps on the linear surface (C.4)", "linear", LINEAR, OUTSIDE),
        lower("Adding them costs something on the nonlinear one (C.4)", "nonlinear", OUTSIDE, LINEAR),
        Claim(
            "Linear surface: both kernel methods are biased downwards, gKRLS less (C.1)",
            f"Bias {bias[INSIDE]:.3f} inside, {bias[OUTSIDE]:.3f} outside",
            bias[INSIDE].value < bias[OUTSIDE].value < 0,
        ),
        Claim("The true R² is 0.35 to 0.50 (note 8)", span(r2), r2.between(0.35, 0.5).all()),
    ]


def plot(errors):
    figure, axes = panels(sharey=True)
    for ax, (surface, runs) in zip(axes, errors.groupby("surface"), strict=True):
        for offset, name in enumerate(MODELS, start=-3):
            by_rho = {rho: rmse(each) for rho, each in runs.groupby("rho")[name]}
            value, error = np.transpose(list(by_rho.values()))
            ax.errorbar(np.add(list(by_rho), offset / 100), value, 1.96 * error, marker="o", ms=4, label=name)
        ax.set(title=f"{surface.capitalize()} surface", xlabel="rho", xticks=list(by_rho), yscale="log")
    ticks = [0.05, 0.1, 0.2, 0.4, 0.8]
    axes[0].set_yticks(ticks, map(str, ticks))
    axes[0].set_yticks([], minor=True)
    axes[0].set_ylabel("RMSE of the average marginal effect")
    legend_below(figure)
    return figure


def table(runs):
    columns = {
        f"rho = {rho}": [f"{rmse(cell[name]):.3f}" for name in MODELS] for rho, cell in runs.groupby("rho")
    }
    return pd.DataFrame({"Model": list(MODELS), **columns})


def present(errors, plan):
    setup = f"""
        Section 4.1 and Figure 3 of the gKRLS article. Each data set has {N_GROUPS} groups of {GROUP_SIZE}
        rows, whose effects have covariance rho with their mean of x1. The target is the average marginal
        effect of x1. There are {plan.runs} runs for each surface and rho (the paper: 1,000), and ± is one
        Monte Carlo SE. Ratios between models pool over rho, unless given for each.

        Exact `krls` with the group indicators in its kernel takes the place of bigKRLS. Its penalty is
        searched over a [wider range than the default](scaling.md), so as not to handicap it. N(0, 1.25) is
        read as giving a variance. The article plots its results without printing them, so its statements are
        compared.
    """
    tables = {f"RMSE on the {surface} surface": table(runs) for surface, runs in errors.groupby("surface")}
    caption = "The counterpart of Figure 3, with 95% Monte Carlo intervals, on a logarithmic scale."
    title = "Fixed effects inside and outside the kernel"
    return Page(title, setup, claims(errors, plan), plot(errors), caption, tables)
