"""Section C.5 of the gKRLS supplement: what the sketch costs in accuracy, by its multiplier."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal import gkrls
from replication.fixed_effects import CORRELATIONS, draw, nonlinear
from replication.monte_carlo import Measured, mean, ratio
from replication.page import Claim, Page, legend_below, panels, span


class Plan(NamedTuple):
    data_sets: int
    sketches: int
    seed: int


FULL = Plan(data_sets=60, sketches=5, seed=5301)
QUICK = Plan(data_sets=4, sketches=2, seed=1)

MULTIPLIERS = [1, 3, 5, 9, 15]
OUTSIDE, INSIDE, SCALED = "Groups outside", "Groups inside", "Groups inside, scaled"
MODELS = {
    OUTSIDE: ("y ~ group + kernel(x1, x2)", "mahalanobis"),
    INSIDE: ("y ~ kernel(x1, x2, group)", "mahalanobis"),
    SCALED: ("y ~ kernel(x1, x2, group)", "scaled"),
}


def effect(data, name, **sketch):
    formula, standardize = MODELS[name]
    model = gkrls(formula, bandwidth="paper", standardize=standardize, n_jobs=1, **sketch)
    return model.fit(data).marginal_effects("x1").estimate


def compute(plan):
    """For each data set and model, the RMSE over sketches at each multiplier, and the unsketched error."""
    rows = []
    for run in range(plan.data_sets):
        rng = np.random.default_rng([plan.seed, run])
        data, truth = draw(rng, nonlinear, CORRELATIONS[run % len(CORRELATIONS)])
        seeds = rng.integers(2**31, size=plan.sketches).tolist()
        for name in MODELS:
            row = {"model": name, "none": abs(effect(data, name, sketch="none") - truth)}
            for multiplier in MULTIPLIERS:
                found = [
                    effect(data, name, sketch_multiplier=multiplier, random_state=seed) for seed in seeds
                ]
                row[multiplier] = np.sqrt(np.mean(np.square(np.subtract(found, truth))))
            rows.append(row)
    return pd.DataFrame(rows)


def relative_impact(runs, multiplier):
    value, error = ratio(runs[multiplier], runs["none"])
    return Measured(value - 1, error)


def claims(level, impact):
    settled = [impact[OUTSIDE][multiplier].value for multiplier in MULTIPLIERS[1:]]
    worse = [level[INSIDE][multiplier].value / level[OUTSIDE][multiplier].value for multiplier in MULTIPLIERS]
    inside, scaled = impact[INSIDE], impact[SCALED]
    return [
        Claim(
            "Groups outside: from a multiplier of about 3, the RMSE is nearly the unsketched one",
            f"Impact {span(settled, '+.1%')} from 3 to 15 (agreement: within 5%)",
            max(map(abs, settled)) < 0.05,
        ),
        Claim(
            "Groups inside do worse at every multiplier",
            f"RMSE inside over outside: {span(worse)}",
            min(worse) > 1,
        ),
        Claim(
            "Groups inside: the impact falls with the multiplier, but much more slowly",
            f"Impact {inside[1]:+.0%} at 1, {inside[5]:+.0%} at 5 and {inside[15]:+.0%} at 15",
            inside[1].value > inside[5].value > max(inside[15].value, impact[OUTSIDE][5].value),
        ),
        Claim(
            "Groups inside: scaled covariates approach their unsketched RMSE sooner than whitened ones",
            f"Impact at 15: {scaled[15]:+.0%} scaled, {inside[15]:+.0%} whitened",
            scaled[15].value < inside[15].value,
        ),
    ]


def plot(level, impact):
    figure, (left, right) = panels()
    for name in MODELS:
        value, error = np.transpose([level[name][multiplier] for multiplier in MULTIPLIERS])
        line, *_ = left.errorbar(MULTIPLIERS, value, 1.96 * error, marker="o", ms=4, label=name)
        left.axhline(level[name]["none"].value, color=line.get_color(), ls=":")
        value, error = 100 * np.transpose(list(impact[name].values()))
        right.errorbar(MULTIPLIERS, value, 1.96 * error, marker="o", ms=4)
    left.set(xlabel="Sketch multiplier", ylabel="RMSE of the average marginal effect", ylim=(0, None))
    right.set(xlabel="Sketch multiplier", ylabel="Increase over the unsketched RMSE, %")
    for ax in (left, right):
        ax.set_xticks(MULTIPLIERS)
    legend_below(figure)
    return figure


def table(by_model, form):
    columns = {
        name: {key: f"{cell:{form}}" for key, cell in cells.items()} for name, cells in by_model.items()
    }
    return pd.DataFrame(columns).rename_axis("Multiplier").reset_index()


def present(errors, plan):
    runs = dict(iter(errors.groupby("model", sort=False)))
    level = {name: {key: mean(runs[name][key]) for key in [*MULTIPLIERS, "none"]} for name in MODELS}
    impact = {name: {key: relative_impact(runs[name], key) for key in MULTIPLIERS} for name in MODELS}
    setup = f"""
        Section C.5 of the gKRLS supplement, on the [fixed effects design](fixed_effects.md). A multiplier m
        gives 8m landmarks for its 500 rows. On each data set, the RMSE of the average marginal effect of x1
        is taken over sketches. The impact is the mean of that RMSE, relative to the mean absolute error with
        no sketch.

        There are {plan.data_sets} data sets, shared equally among the four values of rho and pooled, with
        {plan.sketches} sketches each (the paper: 150 for each rho, with 100 sketches). So few sketches
        understate an RMSE a little. ± is one Monte Carlo SE. The supplement does not say which surface it
        used; this is the nonlinear one. Covariates are whitened (Mahalanobis) unless marked as scaled.
    """
    caption = """
        The counterparts of Figures A.12 and A.13, with 95% Monte Carlo intervals. Dotted lines have no
        sketch.
    """
    tables = {"RMSE": table(level, ".3f"), "Impact of sketching": table(impact, "+.1%")}
    return Page("The sketch multiplier", setup, claims(level, impact), plot(level, impact), caption, tables)
