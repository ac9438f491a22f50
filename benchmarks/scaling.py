"""Processor time and peak memory at ten times the size, for every public call and its tables. Needs Linux.

Cases that results/scaling.csv already has are skipped, unless they are named after --only.
"""

import argparse
import ctypes
import gc
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import report
from benchmarks.designs import simulate
from benchmarks.scaling_cases import CASES
from benchmarks.three_hills import peak_megabytes
from gkrls_causal import SizeError, dml_panel, rlearner
from gkrls_causal.compute.threads import threads

STORE = report.RESULTS / "scaling.csv"
COLUMNS = ["case", "work", "size", "seconds", "megabytes"]
# Less than these cannot be measured, and counts as these.
LEAST = {"seconds": 0.02, "megabytes": 4.0}
SCORING, JUICE = "Scoring with `cate`", "Orange juice"


def measured(work):
    """The result, the processor time, and the peak of memory beyond what was in use. None if refused."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = peak_megabytes(), time.process_time()
    try:
        result = work()
    except SizeError:
        return None, time.process_time() - start, np.nan
    return result, time.process_time() - start, peak_megabytes() - before


def at_size(name, size):
    """A case gives its call, and what to ask of the result."""
    call, follow_ups = CASES[name].make(size)
    result, *cost = measured(call)
    yield name, "The call", size, *cost
    for label, ask in follow_ups.items() if result is not None else ():
        yield name, label, size, *measured(partial(ask, result))[1:]


def growth(name):
    small = CASES[name].size
    # The larger goes first, so that whatever is still to be loaded cannot flatter the ratios.
    large = list(at_size(name, 10 * small))
    return [*at_size(name, small), *large]


@cache
def load_compiled_loops():
    for name in ("`gkrls`", "`dml_ate`"):
        list(at_size(name, 500))


def scoring():
    for design, p in (("A", 6), ("sparse", 20)):
        sample, new = simulate(design, n=20_000, p=p), simulate(design, n=1_000_000, p=p, seed=1).X
        rlearner(sample.y[:1000], sample.d[:1000], sample.X[:1000]).cate(new[:1000])
        result, *cost = measured(partial(rlearner, sample.y, sample.d, sample.X))
        for call in ("first call", "second call"):
            work = f"{design}, {p} covariates, {call}"
            yield SCORING, work, 20_000, *cost
            yield SCORING, work, 1_000_000, *measured(partial(result.cate, new))[1:]


def orange_juice(path):
    """Montgomery's (1997) scanner data, which R's bayesm has, in the order of the stores."""
    frame = pd.read_csv(path)
    call = partial(dml_panel, "logmove", "log_price", ["deal", "feat"], unit=("store", "brand"), time="week")
    call(data=frame[:3000])
    for size in (len(frame) // 10, 30_000, len(frame)):
        yield JUICE, "`dml_panel`", size, *measured(partial(call, data=frame[:size]))[1:]


def ratios(runs):
    for (name, work), rows in runs.groupby(["case", "work"], sort=False):
        small, large = rows.iloc[0], rows.iloc[-1]
        found = [max(large[x], least) / max(small[x], least) for x, least in LEAST.items()]
        along = CASES[name].along if name in CASES else "rows"
        shown = ["refused", ""] if np.isnan(large.megabytes) else [f"{x:.1f}" for x in found]
        yield name, work, f"{large['size']:,} {along}", large.seconds, max(large.megabytes, 0.0), *shown


def main(only, juice):
    warnings.simplefilter("ignore")
    runs = pd.read_csv(STORE) if STORE.exists() else pd.DataFrame(columns=COLUMNS)
    work = {name: partial(growth, name) for name in CASES} | {SCORING: scoring}
    work |= {JUICE: partial(orange_juice, juice)} if juice else {}
    for name in work:
        if any(word in name for word in only) if only else name not in set(runs.case):
            with threads(1):
                load_compiled_loops()
                rows = list(work[name]())
            runs = pd.DataFrame([*runs[runs.case != name].to_numpy().tolist(), *rows], columns=COLUMNS)
            runs.round(3).to_csv(STORE, index=False)
    runs = pd.concat([runs[runs.case == name] for name in dict.fromkeys([*work, JUICE])])
    columns = ["Case", "Work", "Larger size", "Seconds", "MB", "Times the time", "Times the memory"]
    table = pd.DataFrame(ratios(runs), columns=columns)
    scored = table[table.Case == SCORING].iloc[:, [1, 3, 5]]
    report.write(
        "scaling",
        "Ten times the size",
        "Each call is at its defaults, on one thread, and is run once at the size shown and once at a tenth "
        "of it. Time is processor time, and memory is the peak beyond what was in use. In a ratio, anything "
        f"under {LEAST['seconds']} s or {LEAST['megabytes']:.0f} MB counts as that much.",
        table[table.Case != SCORING],
        "## `dml_panel` on the first rows of the orange juice data",
        "These are measured if `--orange-juice` names the file.",
        runs[runs.case == JUICE].set_axis(["", "", "Rows", "Seconds", "MB"], axis=1).iloc[:, 2:],
        "## `cate` on a million new rows, against the fit on 20,000",
        "The first call also fits the last stage to all the training rows.",
        scored.rename(columns={"Work": "Design"}),
        show_arguments=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[], help="run the cases whose names have these words")
    parser.add_argument("--orange-juice", help="a CSV file of those data")
    arguments = parser.parse_args()
    main(arguments.only, arguments.orange_juice)
