"""How peak memory grows with the rows, in every family and in what follows a fit."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import report
from gkrls_causal import gkrls, krls

SIZES = (200_000, 600_000)  # Both past the size up to which a design is kept between passes.
LANDMARKS = 200
X = [f"x{j}" for j in range(5)]
FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "negative_binomial", "ordered", "multinomial")


def draw(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, len(X))), columns=X)
    signal = np.sin(frame.x0) + 0.5 * np.tanh(frame.x1 * frame.x2)
    mean, latent = np.exp(signal), signal + rng.logistic(size=n)
    outcomes = (
        latent,
        latent > 0,
        rng.poisson(mean),
        rng.gamma(2, mean),
        rng.negative_binomial(3, 3 / (3 + mean)),
        *[np.digitize(latent, [-1, 1])] * 2,
    )
    groups = {"village": rng.integers(1000, size=n), "year": rng.integers(50, size=n)}
    return frame.assign(**groups, **dict(zip(FAMILIES, outcomes, strict=True)))


def work_on(frame):
    def fit(family):
        return gkrls(family=family, bandwidth="paper", sketch_size=LANDMARKS).fit(covariates, frame[family])

    covariates = frame[X]
    model = fit("binomial")
    return {
        **{f"Fit, {family}": partial(fit, family) for family in FAMILIES},
        "Fit, Nystrom `krls`": partial(krls, covariates, frame.gaussian, sketch_size=LANDMARKS),
        "Predictions": partial(model.predict_proba, covariates),
        "Predictions with intervals": model.predict_interval,
        "Individual effects": partial(model.individual_effects, "x0"),
        "Average effects, HC1": partial(model.marginal_effects, vcov="hc1"),
        "Average effects, clustered": partial(model.marginal_effects, cluster=frame.village),
        "Average effects, two-way": partial(model.marginal_effects, cluster=frame[["village", "year"]]),
    }


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    warnings.simplefilter("ignore")
    peaks = pd.DataFrame(
        {n: {name: peak_bytes(work) for name, work in work_on(draw(n)).items()} for n in SIZES}
    )
    table = (peaks / 1e6).rename(columns="{:,} rows, MB".format)
    table["Bytes per further row"] = ((peaks[SIZES[1]] - peaks[SIZES[0]]) / np.ptp(SIZES)).round().astype(int)
    note = (
        f"Peak allocation during the call, by `tracemalloc`, with {LANDMARKS} landmarks. A row of the data "
        f"takes {8 * (len(X) + 1)} bytes, and a row of the design would take {8 * LANDMARKS:,}. The calls "
        "after the fits use the binomial one."
    )
    report.write("memory", "Memory against rows", note, table.reset_index(names="Work"))


if __name__ == "__main__":
    main()
