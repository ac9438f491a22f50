"""Coverage of what follows a panel's fit: groups, binned ends, trend sensitivity and counts of placebos."""

import argparse
import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import panel_designs as designs
from benchmarks import report
from gkrls_causal import dml_did, dml_panel, kbal_panel

SEED, RUNS = 929_000, 200


def _fit(call, frame):
    return call("y", "d", designs.COVARIATES, unit="unit", time="time", data=frame, n_jobs=1)


def _covers(ends, truth):
    return (ends[0] <= truth) & (truth <= ends[1])


def groups(call, draw, arguments, rng):
    """The second group has an effect that is larger by 1, and a trend of its own. It is no covariate."""
    frame = draw(rng, *arguments)
    is_binary, second = call is not dml_panel, frame.unit % 2
    frame["y"] += second * (frame.d + frame.time)
    truth = frame.effect[frame.d == 1].mean() if is_binary else 1.0
    found = _fit(call, frame).group_effects(second)
    return {
        "A group's effect": _covers(found.conf_int(), truth + np.arange(2)).mean(),
        "Their difference": _covers(found.contrast(1, 0).conf_int(), 1),
    }


def trends(rng):
    """In each later period the treated drift by their largest earlier step, which a multiple of 1 allows."""
    frame, drift = designs.adoption(rng, 500, 5, {3: 200}), np.cumsum([0, 0.4, 0.1, 0.4, 0.4])
    frame["y"] += drift[frame.time] * frame.groupby("unit").d.transform("max")
    result = _fit(dml_did, frame)
    bins = result.event_study(window=(-1, 0), bin_ends=True)
    early, late = _covers(bins.conf_int(), np.array([0.25, 1.125 + 0.6]))
    mean, first = (result.trend_sensitivity(1, event_time=x).tidy().iloc[0] for x in (None, 0))
    return {
        "The bin before adoption": early,
        "The bin after adoption": late,
        "`trend_sensitivity(1)`": mean.conf_low <= 1.125 <= mean.conf_high,
        "The same, at time 0": first.conf_low <= 1 <= first.conf_high,
    }


def placebos(noise, rng):
    frame = designs.trajectories(rng, 40, 15, {10: 1})
    frame["y"] += noise * rng.normal(size=len(frame)) * frame.groupby("unit").d.transform("max")
    result = _fit(kbal_panel, frame)
    events, truth = result.event_study(window=(0, 4)), 1 + 0.25 * np.arange(5)
    return {
        "The estimate": _covers(result.conf_int(), truth.mean()),
        "A time since adoption": _covers(events.conf_int(), truth).mean(),
        "Their band": _covers(events.simultaneous_conf_int(), truth).all(),
    }


CASES = {
    "`dml_did`, 600 units, 2 periods": partial(groups, dml_did, designs.adoption, (600, 2, {1: 240})),
    "`dml_panel`, 240 units, 3 periods": partial(groups, dml_panel, designs.doses, (240, 3)),
    "`kbal_panel`, 500 units, 10 periods": partial(
        groups, kbal_panel, designs.trajectories, (500, 10, {7: 120})
    ),
    "`dml_did`, 500 units, 5 periods, drifting": trends,
    "`kbal_panel`, one of 40 units treated": partial(placebos, 0),
    "The same, with three times the others' noise": partial(placebos, 2**0.5),
}


def main(cases, store):
    warnings.simplefilter("ignore")
    done = [json.loads(line) for line in store.read_text().splitlines()] if store.exists() else []
    for number in cases:
        for run in range(sum(x["case"] == number for x in done), RUNS):
            found = list(CASES.values())[number](np.random.default_rng([SEED, number, run]))
            done.append({"case": number, **{name: float(x) for name, x in found.items()}})
            with store.open("a") as lines:
                print(json.dumps(done[-1]), file=lines)
    rows = [
        {"Design": list(CASES)[number], "Interval": name, "Runs": len(runs), "Coverage": f"{x:.1%}"}
        for number, runs in pd.DataFrame(done).groupby("case")
        for name, x in runs.drop(columns="case").mean().dropna().items()
    ]
    introduction = (
        "All calls are at their defaults, under the nonlinear confounding of benchmarks/panel_designs.py. "
        "Intervals are 95%, and a coverage has a simulation error of 1.5 points. Each of two groups has its "
        "own trend. The drifting panel is the worst case that a multiple of 1 allows."
    )
    report.write(
        "event_studies", "After a panel's fit", introduction, pd.DataFrame(rows), show_arguments=False
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, nargs="*", default=range(len(CASES)), help="counted from 0")
    default = Path(tempfile.gettempdir()) / "gkrls_event_studies.jsonl"
    parser.add_argument(
        "--store", type=Path, default=default, help="finished runs; delete it to start afresh"
    )
    main(**vars(parser.parse_args()))
