"""Coverage in blocked trials and surveys, of ratios and ratio metrics, and the error of adjusted p-values.

Run as `python -m benchmarks.trials`. Each run is saved as it ends, so that the work can be resumed.
"""

import argparse
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks import report
from gkrls_causal import dml_ate, dml_plr

SEED, N_ROWS, N_STRATA, N_NULLS = 829_000, 800, 20, 4
COVARIATES = ["a", "b", "c"]
NULLS = [f"null {j}" for j in range(N_NULLS)]
ate = partial(dml_ate, d="d", X=COVARIATES, n_jobs=1)


def people(rng, n, level=0.0, shock=0.0):
    """Both potential outcomes. `level` is that of a row's stratum or block, and `shock` its cluster's."""
    t = pd.DataFrame(rng.normal(size=(n, 3)), columns=COVARIATES)
    t["group"], t["base"] = 1 * (t.c > 0), t.a + np.sin(1.5 * t.b) + 0.5 * t.c * t.a
    t["chance"] = expit(0.6 * t.a + 0.6 * np.sin(1.5 * t.b) + 0.3 * (np.abs(t.c) - 0.8))
    shared = rng.normal(size=n)
    for arm in (0, 1):
        effect = 1 + 0.5 * t.group + 0.5 * level + 0.5 * shock
        t[f"y{arm}"] = 10 + t.base + 2 * level + shock + arm * effect + shared
        t[f"event{arm}"] = rng.random(n) < expit(0.8 * t.base + level + shock + arm * 0.6 * effect - 1)
        t[f"views{arm}"] = rng.poisson(np.exp(1.5 + 0.3 * t.base + 0.4 * arm) * rng.gamma(3, 1 / 3, n))
        t[f"clicks{arm}"] = rng.binomial(t[f"views{arm}"], expit(0.5 * t.base + 0.3 * arm * effect - 1.5))
    for name in NULLS:
        t[name] = t.base + level + shared + 0.6 * rng.normal(size=n)
    return t


def observed(t, d):
    seen = {x: np.where(d, t[f"{x}1"], t[f"{x}0"]) * 1.0 for x in ("y", "event", "views", "clicks")}
    return t.assign(d=1 * d, **seen)


def levels(count):
    return np.linspace(-1.5, 1.5, count)


@cache
def truths(n_levels=0, spread=0.0):
    """From two million rows: in all, and then in each group."""
    rng, n = np.random.default_rng(SEED), 2_000_000
    t = people(rng, n, np.resize(levels(n_levels), n) if n_levels else 0.0, spread * rng.normal(size=n))
    m = pd.concat([t.mean().to_frame().T, t.groupby("group").mean()])
    per_view = m.clicks1 / m.views1, m.clicks0 / m.views0
    found = {
        "difference": m.y1 - m.y0,
        "risk difference": m.event1 - m.event0,
        "relative": m.y1 / m.y0 - 1,
        "risk ratio": m.event1 / m.event0,
        "odds ratio": np.exp(logit(m.event1) - logit(m.event0)),
        "per view": per_view[0] - per_view[1],
        "relative per view": per_view[0] / per_view[1] - 1,
    }
    return {name: x.to_numpy() for name, x in found.items()}


def interval(name, result, truth):
    table = result.tidy().assign(name=name, truth=truth)
    return table.assign(covers=table.truth.between(table.conf_low, table.conf_high))


def band(name, result, truth):
    low, high = result.simultaneous_conf_int()
    return pd.DataFrame({"name": [name], "covers": ((low <= truth) & (truth <= high)).all()})


def false_rejections(result):
    is_null = np.isin(result.terms, NULLS)
    p_values = {x: result.adjusted_p_values(x).p_value for x in ("romano_wolf", "holm", "benjamini_hochberg")}
    for method, p in {"unadjusted": result.p_value, **p_values}.items():
        yield pd.DataFrame({"name": [method], "rejects": (p[is_null] < 0.05).any()})


def confounded(rng):
    t, true = people(rng, N_ROWS), truths()
    t = observed(t, rng.random(N_ROWS) < t.chance)
    result = ate(["y", "event", *NULLS], data=t)
    every = np.array([true["difference"][0], true["risk difference"][0], *[0] * N_NULLS])
    yield band("Band over six outcomes", result, every)
    yield interval("Contrast of two outcomes", result.contrast(*NULLS[:2]), 0)
    yield from false_rejections(result)
    groups = result["event"].group_effects(t.group)
    yield interval("Relative effect", result["y"].relative_effect(), true["relative"][0])
    yield interval("Risk ratio", result["event"].risk_ratio(), true["risk ratio"][0])
    yield interval("Odds ratio", result["event"].odds_ratio(), true["odds ratio"][0])
    yield interval("Risk ratios of groups", groups.risk_ratio(), true["risk ratio"][1:])
    yield interval("Odds ratios of groups", groups.odds_ratio(), true["odds ratio"][1:])
    yield band("Band over the groups' risk ratios", groups.risk_ratio(), true["risk ratio"][1:])
    metric = ate("clicks", data=t, denominator="views")
    yield interval("Clicks per view", metric, true["per view"][0])
    yield interval("Clicks per view, relative", metric.relative_effect(), true["relative per view"][0])
    yield interval("Clicks per view, in groups", metric.group_effects(t.group), true["per view"][1:])


def survey(rng):
    """Two clusters are drawn in each stratum, and then half their rows, by a chance that goes with c."""
    cluster = np.arange(2 * N_ROWS) % (2 * N_STRATA)
    shocks, true = 0.5 * rng.normal(size=2 * N_STRATA), truths(N_STRATA, 0.5)
    t = people(rng, 2 * N_ROWS, levels(N_STRATA)[cluster // 2], shocks[cluster])
    t = observed(t, rng.random(len(t)) < t.chance).assign(stratum=cluster // 2, psu=cluster % 2)
    t = t.assign(w=1 / (0.25 + 0.5 * expit(2 * t.c)), constant=t.y0 + t.d)
    t, design = (
        t[rng.random(len(t)) < 1 / t.w],
        {"survey_strata": "stratum", "cluster": "psu", "sample_weight": "w"},
    )
    result = ate(["y", "event"], data=t, **design)
    yield interval("ATE", result["y"], true["difference"][0])
    yield interval("Groups", result["y"].group_effects(t.group), true["difference"][1:])
    yield interval("Odds ratio", result["event"].odds_ratio(), true["odds ratio"][0])
    yield interval("`dml_plr`", dml_plr("constant", "d", COVARIATES, data=t, n_jobs=1, **design), 1)
    # Four strata keep one cluster, which then stands for both.
    is_lonely = t.stratum % 5 == 2
    t = t.assign(w=t.w * (1 + is_lonely))[~is_lonely | (t.psu == 0)]
    yield interval("ATE, with four lonely clusters", ate("y", data=t, **design), true["difference"][0])


def assigned(rng, block, shares):
    """Exactly each block's share of its units is treated."""
    ranks = pd.Series(rng.random(len(block))).groupby(block).rank(pct=True).to_numpy()
    return ranks <= shares + 1e-9


def blocked(rng):
    block, true = np.arange(N_ROWS) % 10, truths(10)
    t = people(rng, N_ROWS, levels(10)[block]).assign(block=block)
    t = observed(t, assigned(rng, block, np.array([0.2, 0.3, 0.5, 0.7, 0.8])[block // 2]))
    result = ate(["y", "event"], data=t, blocks="block")
    yield interval("Ten blocks, chances 0.2 to 0.8", result["y"], true["difference"][0])
    yield interval("The same, groups", result["y"].group_effects(t.group), true["difference"][1:])
    yield interval("The same, risk ratio", result["event"].risk_ratio(), true["risk ratio"][0])

    pair = np.arange(200) // 2
    t = observed(people(rng, 200, rng.choice(levels(10), 100)[pair]), assigned(rng, pair, 0.5))
    yield interval("100 pairs", ate("y", data=t, blocks=pair), true["difference"][0])

    block = np.repeat(np.arange(80), np.tile([2, 3, 4, 6], 20))
    t = people(rng, len(block), levels(10)[block // 8])
    t = observed(t, assigned(rng, block, 0.5))
    yield interval("80 blocks of 2 to 6 rows", ate("y", data=t, blocks=block), true["difference"][0])

    school = np.repeat(np.arange(40), rng.integers(8, 25, 40))
    t = people(rng, len(school), levels(5)[school % 5], 0.5 * rng.normal(size=40)[school])
    t = observed(t, assigned(rng, np.arange(40) % 5, np.resize([0.25, 0.375, 0.5, 0.625, 0.75], 40))[school])
    result = ate("y", data=t, blocks=school % 5, cluster=school)
    yield interval("40 unequal clusters in 5 blocks", result, truths(5, 0.5)["difference"][0])


STUDIES = {"Confounded": confounded, "Survey": survey, "Blocks": blocked}


def one_run(study, run):
    rng = np.random.default_rng([SEED, list(STUDIES).index(study), run])
    with warnings.catch_warnings(action="ignore"):
        return pd.concat(STUDIES[study](rng)).assign(study=study, run=run)


def summarise(runs):
    error = runs.estimate - runs.truth
    return {
        "Runs": runs.run.nunique(),
        "Bias": error.mean(),
        "RMSE": np.sqrt((error**2).mean()),
        "Mean standard error": runs.std_error.mean(),
        "Coverage": f"{runs.covers.mean():.1%}",
    }


def main(runs, saved):
    saved.parent.mkdir(exist_ok=True)
    have = {*pd.read_json(saved, lines=True).groupby(["study", "run"]).groups} if saved.exists() else set()
    for run in range(runs):
        for study in (study for study in STUDIES if (study, run) not in have):
            one_run(study, run).to_json(saved, orient="records", lines=True, mode="a")
    found = pd.read_json(saved, lines=True)
    cells = found[found.covers.notna()].groupby(["study", "name"], sort=False)
    errors = found[found.rejects.notna()].groupby("name", sort=False).rejects
    report.write(
        "trials",
        "Blocked trials, surveys, ratios and several outcomes",
        f"Every fit uses the defaults, and the seed is {SEED}. The outcomes are nonlinear in three "
        "covariates. So is the chance of treatment, but in a blocked trial it goes with the block's level. "
        f"The confounded study has {N_ROWS} rows. The survey has about as many, from two clusters in each of "
        f"{N_STRATA} strata, with weights that go with the effect. Intervals are 95%, and a coverage near "
        "95% has a simulation error of 1.5 points over 200 runs.",
        pd.DataFrame([{"Study": study, "Estimate": name, **summarise(x)} for (study, name), x in cells]),
        f"The confounded study has six outcomes, of which {N_NULLS} are unaffected and strongly correlated. "
        "The familywise error is the share of runs in which any of those had a p-value under 0.05. Benjamini "
        "and Hochberg's method does not aim to bound it.",
        pd.DataFrame(
            [{"P-values": name, "Runs": len(x), "Familywise error": f"{x.mean():.1%}"} for name, x in errors]
        ),
        show_arguments=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument(
        "--saved", type=Path, default=Path(".runs/trials.jsonl"), help="delete it to start anew"
    )
    main(**vars(parser.parse_args()))
