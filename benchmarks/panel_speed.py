"""Default `dml_did` beside DoubleML with LightGBM, and `dml_panel` on 100,000 units."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from doubleml.data import DoubleMLPanelData
from doubleml.did import DoubleMLDIDMulti
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks import panel_designs as designs
from benchmarks import report
from benchmarks.timing import Ratio, in_turns
from gkrls_causal import dml_did, dml_panel

SEED = 918_000
COVARIATES = [*designs.COVARIATES, "e", "f"]


def staggered(covariates_change):
    rng = np.random.default_rng(SEED)
    frame = designs.adoption(rng, 10_000, 10, dict.fromkeys((2, 4, 6, 8), 1500))
    own = rng.normal(size=(10_000, 2))[frame.unit]
    frame[["e", "f"]] = own + covariates_change * rng.normal(size=own.shape)
    frame["first"] = frame.time.where(frame.d == 1, np.inf).groupby(frame.unit).transform("min")
    return frame


def ours(frame, n_jobs):
    result = dml_did("y", "d", COVARIATES, unit="unit", time="time", data=frame, n_jobs=n_jobs)
    return result.event_study(window=(0, 0)).estimate


def doubleml(frame, n_jobs):
    data = DoubleMLPanelData(frame.copy(), "y", "first", "time", "unit", COVARIATES)
    learners = (each(n_jobs=n_jobs, verbose=-1) for each in (LGBMRegressor, LGBMClassifier))
    events = DoubleMLDIDMulti(data, *learners, control_group="not_yet_treated").fit().aggregate("eventstudy")
    return events.aggregated_frameworks.thetas[events.aggregation_names.index("0.0")]


def timed(call, *arguments, **options):
    """Seconds on the clock, seconds of processor time, and the answer."""
    start = time.perf_counter(), time.process_time()
    answer = call(*arguments, **options)
    return time.perf_counter() - start[0], time.process_time() - start[1], answer


def main(rounds, n_jobs):
    warnings.simplefilter("ignore")
    ours(staggered(False).query("unit < 300 and time < 3"), n_jobs)
    rows = []
    for name, changes in (("Constant", False), ("Changing", True)):
        frame = staggered(changes)
        own, rival = in_turns(rounds, *(partial(timed, x, frame, n_jobs) for x in (ours, doubleml)))
        rows.append(
            {
                "Covariates": name,
                "`dml_did`, s": np.median(own[:, 0]),
                "DoubleML, s": np.median(rival[:, 0]),
                "Ratio": f"{Ratio(own[:, 0] / rival[:, 0]):.2f}",
                "Ratio of processor time": f"{Ratio(own[:, 1] / rival[:, 1]):.2f}",
                "Our effect at adoption": own[0, 2],
                "DoubleML's": rival[0, 2],
            }
        )
    frame = designs.doses(np.random.default_rng(SEED), 100_000, 3)
    call = partial(dml_panel, "y", "d", designs.COVARIATES, unit="unit", time="time", data=frame)
    clock, processor, result = timed(call, n_jobs=n_jobs)
    report.write(
        "panel_speed",
        "Speed of the panel estimators",
        "There are 10,000 units, 10 periods, four cohorts and five covariates, and the effect at adoption is "
        "1. Each side fits all 36 group-time effects against the not yet treated, in five folds, and then "
        "the event study. LightGBM is at its defaults. The sides take turns, with the same number of "
        "threads. A ratio is the median over the rounds, with their range.",
        pd.DataFrame(rows),
        f"On 100,000 units in 3 periods, `dml_panel` takes {clock:.0f} s, and {processor:.0f} s of processor "
        f"time. It estimates an effect of 1 as {result.estimate:.4f}, with standard error "
        f"{result.std_error:.4f}.",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
