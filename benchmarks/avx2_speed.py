"""Speed against mgcv without AVX-512, which many CPUs lack. Needs Rscript with mgcv, and an idle machine."""

import json
import os
import subprocess
import sys

import pandas as pd
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

from benchmarks import report, speed

ROUNDS = 5
# Each library reads its setting as it loads, so these take a new process.
AVX2_ONLY = {
    "NPY_DISABLE_CPU_FEATURES": " ".join(x for x in __cpu_dispatch__ if x.startswith(("AVX512", "X86_V4"))),
    "OPENBLAS_CORETYPE": "Haswell",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}


def rows():
    return [*speed.hills(100_000, ["paper", "auto"], ROUNDS), *speed.logistic(ROUNDS)]


def main():
    script = "import json, benchmarks.avx2_speed as s; print(json.dumps(s.rows()))"
    # A CPU that lacks AVX-512 needs nothing switched off, and may lack AVX2 as well.
    settings = os.environ | (AVX2_ONLY if __cpu_features__.get("AVX512F") else {})
    command = [sys.executable, "-W", "ignore", "-c", script]
    printed = subprocess.run(command, env=settings, stdout=subprocess.PIPE, text=True, check=True).stdout
    note = (
        "AVX-512 is off in NumPy, in the compiled loops and in both sides' OpenBLAS. Both sides have every "
        f"core, and take turns for {ROUNDS} rounds. A result is the median of the rounds' ratios, with their "
        f"range. `auto` is plain `gkrls()`. R's BLAS is `{speed.blas_of_r()}`."
    )
    table = pd.DataFrame(json.loads(printed), columns=speed.COLUMNS)
    report.write("avx2_speed", "Speed against mgcv, without AVX-512", note, table)


if __name__ == "__main__":
    main()
