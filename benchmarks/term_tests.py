"""How often the tests of penalised terms reject at 5%, at the default settings.

Run `python -m benchmarks.term_tests [runs] [design ...]`. Every design has 400 rows, and covariates whose
correlations are 0.3. Its outcome depends on x0 and x1, and in the last two designs on the tested kernel too.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit

from gkrls_causal import gkrls

ROWS, CLUSTERS = 400, 40
SMALL = "y ~ x0 + s(x1) + s(x2) + kernel(x3, x4)"
DESIGNS = {
    "gaussian": SMALL,
    "ten covariates": f"y ~ x0 + s(x1) + s(x2) + kernel({', '.join(f'x{j}' for j in range(3, 13))})",
    "beside a kernel": "y ~ kernel(x0, x1) + s(x2) + kernel(x3, x4)",
    "binomial": SMALL,
    "tweedie": SMALL,
    "weights": SMALL,
    "clusters": SMALL,
    "smooth effect": SMALL,
    "rough effect": SMALL,
}


def draw(design, rng):
    """The table, the model's options, and the weights and clusters if there are any."""
    x = np.sqrt(0.7) * rng.normal(size=(ROWS, 13)) + np.sqrt(0.3) * rng.normal(size=(ROWS, 1))
    mean, noise = 0.5 * x[:, 0] + np.sin(1.5 * x[:, 1]), rng.normal(size=ROWS)
    weights = cluster = None
    if design == "weights":
        weights, noise = rng.lognormal(0, 0.7, ROWS), noise * np.exp(0.3 * x[:, 3])
    elif design == "clusters":
        cluster = np.arange(ROWS) % CLUSTERS
        x[:, 2:4], noise = x[cluster, 2:4], noise + 0.7 * rng.normal(size=CLUSTERS)[cluster]
    elif design == "smooth effect":
        mean += 0.2 * x[:, 3] * x[:, 4]
    elif design == "rough effect":
        mean += np.sin(3 * x[:, 3]) * np.sin(3 * x[:, 4])
    y = mean + noise
    if design == "binomial":
        y = rng.binomial(1, expit(mean))
    elif design == "tweedie":
        y = rng.gamma(rng.poisson(np.exp(mean / 2)), np.exp(mean / 2))
    family = design if design in ("binomial", "tweedie") else "gaussian"
    return pd.DataFrame(x).add_prefix("x").assign(y=y), family, weights, cluster


def p_values(design, seed):
    frame, family, weights, cluster = draw(design, np.random.default_rng(seed))
    model = gkrls(DESIGNS[design], family=family, n_jobs=1).fit(frame, sample_weight=weights)
    vcov = "bayes" if weights is None and cluster is None else None
    found = model.term_tests(vcov=vcov, cluster=cluster).set_index("term").p_value
    return found["s(x2)"], next(x for term, x in found.items() if term.startswith("kernel(x3"))


def main(runs=160, *designs):
    print("| Design | Runs | s(x2) | Kernel |\n|---|---|---|---|")
    for design in designs or DESIGNS:
        found = np.array([p_values(design, seed) for seed in range(int(runs))])
        assert not np.isnan(found).any()
        spline, kernel = np.mean(found < 0.05, axis=0)
        print(f"| {design.capitalize()} | {runs} | {spline:.1%} | {kernel:.1%} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
