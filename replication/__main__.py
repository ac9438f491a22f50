"""Rerun the papers' studies, and write a page and a figure for each."""

import argparse
import tempfile
import time
import warnings
from collections import Counter
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.report import machine

RESULTS = Path(__file__).parent / "results"
STUDIES = (
    "scaling", "fixed_effects", "coverage", "sketching", "cces", "vietnam",
    "peacekeeping", "bias_bound", "lalonde",
)  # fmt: skip


def measure(study, plan):
    """A study's results, the CPU seconds they took, and how many warnings of each class they raised."""
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        results = study.compute(plan)
    return results, time.process_time() - start, Counter(each.category.__name__ for each in raised)


def replicate(name, folder, quick):
    study = import_module(f"replication.{name}")
    plan = study.QUICK if quick else study.FULL
    results, seconds, raised = measure(study, plan)
    command = f"python -m replication{' --quick' * quick} --only {name}"
    tally = ", ".join(f"{kind} ({count:,})" for kind, count in raised.items())
    footer = f"To remake this page, run `{command}`. It took {seconds:.0f} s of CPU on {machine()}. " + (
        f"Warnings: {tally}; every fit counts, warned of or not." if raised else "No fit raised a warning."
    )
    banner = "**Quick mode: too small to confirm or contradict the paper.**" if quick else ""
    path = study.present(results, plan).write(folder / f"{name}.md", banner, footer)
    print(f"{path} ({seconds:.0f} s)", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m replication", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run small, to check that everything works")
    parser.add_argument(
        "--only", action="append", choices=STUDIES, metavar="NAME", help=f"one of {', '.join(STUDIES)}"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="by default replication/results, or with --quick a new temporary folder",
    )
    options = parser.parse_args(arguments)
    folder = options.out or (Path(tempfile.mkdtemp(prefix="replication-")) if options.quick else RESULTS)
    if options.quick and folder.resolve() == RESULTS.resolve():
        parser.error("--quick would overwrite the full results. Give --out another folder, or leave it out.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in options.only or STUDIES:
        replicate(name, folder, options.quick)


if __name__ == "__main__":
    main()
