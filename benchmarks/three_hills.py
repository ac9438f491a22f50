"""Our side of mgcv_baseline.R: `python -m benchmarks.three_hills ROWS BANDWIDTH`.

Prints medians of five runs: seconds to fit; seconds for fit, prediction and both average derivatives; RMSE.
Then the first run's seconds for everything, and peak megabytes.
"""

import sys
import time
from pathlib import Path

import numpy as np

from gkrls_causal import gkrls


def truth(X):
    return np.sin(X[:, 0]) * np.cos(X[:, 1])


def draw(n, seed=1):
    rng = np.random.default_rng(seed)
    X, X_new = rng.uniform(0, 2 * np.pi, (2, n, 2))
    return X, truth(X) + rng.normal(0, 0.5, n), X_new


def error(prediction, X):
    return np.sqrt(np.mean((prediction - truth(X)) ** 2))


def run(n, bandwidth, seed):
    X, y, X_new = draw(n, seed)
    start = time.perf_counter()
    model = gkrls(bandwidth=bandwidth).fit(X, y)
    fitted = time.perf_counter()
    prediction = model.predict(X_new)
    model.marginal_effects()
    return fitted - start, time.perf_counter() - start, error(prediction, X_new)


def peak_megabytes():
    """From Linux's own record, since getrusage would count the parent's memory at the fork."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), np.nan)


if __name__ == "__main__":
    runs = [run(int(sys.argv[1]), sys.argv[2], seed) for seed in range(1, 6)]
    print(*np.median(runs, axis=0), runs[0][1], peak_megabytes())
