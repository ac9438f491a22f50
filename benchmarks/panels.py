"""Bias and coverage of the panel estimators at their defaults, under nonlinear confounding."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import panel_designs as designs
from benchmarks import report
from gkrls_causal import dml_did, dml_panel, kbal_panel

SEED = 917_000
SMALL_COHORTS = {3: 1, 4: 5, 5: 1, 6: 3, 7: 2}
LATE_COHORTS = {7: 1, 8: 5, 9: 1, 10: 3, 11: 2}
LINEAR = {
    dml_panel: {"learner": LinearRegression()},
    dml_did: {"learner": LinearRegression(), "treatment_learner": LogisticRegression(C=100)},
    kbal_panel: {"kernel": "linear"},
}


def _unbalanced(draw, rng):
    return designs.with_gaps(rng, draw(rng))


def _case(estimator, draw, *arguments, gaps=False, **options):
    def sample(rng):
        return draw(rng, *arguments)

    return estimator, partial(_unbalanced, sample) if gaps else sample, options


CASES = {
    "500 units, 3 periods": _case(dml_panel, designs.doses, 500, 3),
    "1,000 units, 3 periods": _case(dml_did, designs.adoption, 1000, 3, {1: 200, 2: 200}),
    '1,000 units, 3 periods, `balancing="kbal"`': _case(
        dml_did, designs.adoption, 1000, 3, {1: 200, 2: 200}, balancing="kbal"
    ),
    "400 units, 10 periods": _case(kbal_panel, designs.trajectories, 400, 10, {7: 100}),
    "50 units, 8 periods, cohorts of 1 to 5": _case(dml_did, designs.adoption, 50, 8, SMALL_COHORTS),
    "50 units, 12 periods, cohorts of 1 to 5": _case(kbal_panel, designs.trajectories, 50, 12, LATE_COHORTS),
    "40 units, 15 periods, one treated": _case(kbal_panel, designs.trajectories, 40, 15, {10: 1}),
    "50 units, 10 periods, unbalanced": _case(dml_panel, designs.doses, 50, 10, gaps=True),
    "400 units, 3 periods": _case(kbal_panel, designs.adoption, 400, 3, {2: 100}),
    "2 cross-sections of 1,000": _case(dml_did, designs.cross_sections, 2000, 2, {1: 800}, group="unit"),
}


def _covers(ends, truth):
    return (ends[0] <= truth) & (truth <= ends[1])


def one_run(case, run, seed):
    estimator, draw, options = CASES[case]
    frame = draw(np.random.default_rng([seed, list(CASES).index(case), run]))
    ids = {"time": "time"} | ({} if "group" in options else {"unit": "unit"})
    call = partial(estimator, "y", "d", designs.COVARIATES, data=frame, n_jobs=1, **ids)
    linear = LINEAR[estimator] | {name: value for name, value in options.items() if name != "balancing"}
    with warnings.catch_warnings(action="ignore"):
        ours, rival = call(**options), call(**linear)
    truth = 1.0 if estimator is dml_panel else frame.effect[frame.d == 1].mean()
    found = {
        "error": ours.estimate - truth,
        "std_error": ours.std_error,
        "covered": _covers(ours.conf_int(), truth),
        "warned": bool(ours.warnings),
        "linear_error": rival.estimate - truth,
        "linear_covered": _covers(rival.conf_int(), truth),
    }
    if estimator is not dml_panel:
        cells, events = ours.group_time(), ours.event_study(window=(0, np.inf))
        since = np.subtract(cells.grid["time"], cells.grid["cohort"])
        found["cells"] = (
            _covers(cells.conf_int(), 1 + 0.25 * since)[since >= 0].mean() if len(since) > 1 else np.nan
        )
        found["band"] = np.all(
            _covers(events.simultaneous_conf_int(), 1 + 0.25 * np.array(events.grid["event_time"]))
        )
        if estimator is dml_did and since.min() < 0:
            found["pretrend"] = ours.pretrend_test().p_value < 0.05
    return found


def summarise(case, runs):
    def share(name):
        return f"{runs[name].mean():.1%}" if name in runs and runs[name].notna().any() else ""

    return {
        "Call": f"`{CASES[case][0].__name__}`",
        "Design": case,
        "Bias": f"{runs.error.mean():.3f}",
        "SD": f"{runs.error.std():.3f}",
        "Mean SE": f"{runs.std_error.mean():.3f}",
        "Coverage": share("covered"),
        "Linear bias": f"{runs.linear_error.mean():.3f}",
        "Linear coverage": share("linear_covered"),
        "Group-time coverage": share("cells"),
        "Band coverage": share("band"),
        "Pre-trend test rejects": share("pretrend"),
        "Warned": share("warned"),
    }


def main(runs, seed, cases, n_jobs):
    rows = []
    for case in (list(CASES)[number] for number in cases):
        found = Parallel(n_jobs)(delayed(one_run)(case, run, seed) for run in range(runs))
        rows.append(summarise(case, pd.DataFrame(found).astype(float)))
        print(*rows[-1].values(), sep=" | ", flush=True)
    introduction = (
        f"Each design in benchmarks/panel_designs.py has {runs} runs, from the seed {seed}. Effects are "
        "about 1, and intervals are 95%, so a coverage has a simulation error of "
        f"{100 * np.sqrt(0.0475 / runs):.1f} points. The linear estimator is the same call with least "
        "squares and logistic regression, and for `kbal_panel` with the linear kernel. In `dml_did` it too "
        "has balancing weights for cohorts under five. The group-time effects and the event study's "
        "simultaneous band are those from adoption on. Trends are parallel given the covariates, so the "
        "test should reject in 5% of runs."
    )
    report.write(
        "panels",
        "Panel estimators",
        introduction,
        pd.DataFrame(rows).sort_values("Call", kind="stable"),
        show_arguments=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--cases", type=int, nargs="*", default=range(len(CASES)), help="counted from 0")
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
