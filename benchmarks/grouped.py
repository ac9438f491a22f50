"""The stress benchmark's part on confounding factors, missing confounders and unbalanced panels.

Run as `python -m benchmarks.grouped`. It writes the second part of results/stress.md. Each run is saved as it
ends, so that a stopped benchmark can go on.
"""

import argparse
from itertools import product
from pathlib import Path

import pandas as pd

from benchmarks import report, stress
from benchmarks.hazards import GROUPED_ROWS, KINDS

RUNS = 100
# These only change an option of a call, so they come last.
OPTIONS = ["ATT", "Drop-out", "PLR pairing", "Pairing"]
TITLE = "Grouped, incomplete and unbalanced data"


def tables(records):
    records = records.assign(kind=records.hazard.map({x: kind for kind in KINDS for x in KINDS[kind]}))
    # A refusal counts as a miss.
    coverage = records.fillna({"covered": 0}).groupby(["estimator", "kind"]).covered.agg(["mean", "size"])
    shown = coverage.apply(lambda x: f"{x['mean']:.1%} of {x['size']:.0f}", axis=1).unstack(fill_value="")
    order = [name for name in stress.ESTIMATORS if name in shown.index]
    yield "## Coverage of each estimator"
    yield shown.reindex(index=order, columns=list(KINDS), fill_value="").reset_index(names="Estimator")
    yield from stress.hazard_tables(records)


def main(only, saved, n_jobs):
    records = stress.saved_runs(saved)
    introduction = (
        f"Each estimator has {RUNS} runs under each kind of hazard, at its defaults, which the four factors "
        f"share equally. A sample has {GROUPED_ROWS} rows or units, or 500 with long levels. A coverage "
        "near 95% has a simulation error of 2.2 points. Cross-sections is `dml_did` with `group=`."
    )
    calls = [name for name in reversed(stress.ESTIMATORS) if name not in OPTIONS]
    for estimators, hazards in product([calls, OPTIONS], KINDS.values()):
        for estimator in (name for name in estimators if name in only):
            cells = stress.cells_of(hazards, [estimator], ["default"])
            stress.complete(records, cells, RUNS // len(hazards), stress.SEED, saved, n_jobs)
            parts = tables(pd.DataFrame(records)) if records else []
            report.write("grouped", TITLE, introduction, *parts, show_arguments=False, into="stress")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--saved", type=Path, default=Path(".runs/grouped.jsonl"), help="delete it to start anew"
    )
    parser.add_argument("--only", nargs="*", choices=stress.ESTIMATORS, default=list(stress.ESTIMATORS))
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
