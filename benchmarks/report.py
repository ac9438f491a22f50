"""Writing a benchmark's tables, with the command and the machine that made them."""

import os
import platform
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

RESULTS = Path(__file__).parent / "results"


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def machine() -> str:
    cpu, description = platform.processor(), Path("/proc/cpuinfo")
    if description.exists():
        names = (
            line.split(":")[1].strip()
            for line in description.read_text().splitlines()
            if "model name" in line
        )
        cpu = next(names, cpu)
    blas = next(each for each in threadpool_info() if each["user_api"] == "blas")
    kernel = f"{blas['internal_api']}, {blas.get('architecture', 'default')} kernels"
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    return f"{cpu}, {os.cpu_count()} cores; {versions} ({kernel})"


def write(
    name: str, title: str, *parts: str | pd.DataFrame, show_arguments: bool = True, into: str | None = None
) -> None:
    """Print the report, and keep it as results/NAME.md, or as its part of a file that it shares `into`."""
    command = " ".join([f"python -m benchmarks.{name}", *sys.argv[1:] * show_arguments])
    body = [part if isinstance(part, str) else markdown(part) for part in parts]
    text = "\n\n".join([f"# {title}", f"Made by `{command}` on {machine()}.", *body]) + "\n"
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"{into or name}.md"
    found = re.split(r"(?m)^(?=# )", path.read_text())[1:] if into and path.exists() else []
    by_title = {part.partition("\n")[0]: part.rstrip() + "\n" for part in (*found, text)}
    path.write_text("\n".join(by_title.values()))
    print(text)
