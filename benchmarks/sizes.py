"""Time and memory on large data."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from benchmarks.balancing import lalonde_cps, lalonde_psid, radius
from benchmarks.designs import simulate
from benchmarks.harness import (
    Table,
    in_own_process,
    peak_megabytes,
    sized,
    timed_cells,
)
from benchmarks.report import show_rows
from gkrls_causal import (
    dml_plr,
    gkrls,
    kbal_weights,
    krls,
)
from gkrls_causal.compute import partitions

SIZES = (200_000, 600_000)  # Both past the size up to which a design is kept between passes.
LANDMARKS = 200
X = [f"x{j}" for j in range(5)]
FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "negative_binomial", "ordered", "multinomial")


def outcomes(n):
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


def memory():
    sizes = sized(SIZES, (300, 600))
    small, large = ({name: peak_bytes(work) for name, work in work_on(outcomes(n)).items()} for n in sizes)
    for name, peak in large.items():
        further = round((peak - small[name]) / np.ptp(sizes))
        yield {"Work": name, f"{sizes[1]:,} rows, MB": peak / 1e6, "Bytes per further row": further}


def peak_gigabytes():
    return peak_megabytes() * 2**20 / 1e9


FIRMS, YEARS, SLOPE = sized(200_000, 200), 5, 0.5
MODELS = [
    ("gaussian ~ x + kernel(a, b) | firm + year", "auto"),
    ("gaussian ~ x + kernel(a, b) + re(firm)", "auto"),
    ("poisson ~ x + kernel(a, b) | firm + year", "auto"),
    ("binomial ~ x + kernel(a, b) + re(firm)", "auto"),
    ("gaussian ~ x + kernel(a, b) | firm + year", "paper"),
]


def firms():
    rng, n = np.random.default_rng(0), FIRMS * YEARS
    firm, year = np.divmod(rng.permutation(n), YEARS)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "a", "b"])
    eta = SLOPE * frame.x + np.sin(frame.a) * np.tanh(frame.b) + rng.normal(size=FIRMS)[firm] / 2
    outcomes = {
        "gaussian": eta + rng.normal(size=n),
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": eta + rng.logistic(size=n) > 0,
    }
    return frame.assign(firm=firm, year=year, weight=rng.uniform(0.5, 2, FIRMS)[firm], **outcomes)


def large_factor(formula, bandwidth):
    frame, family, times = firms(), formula.split()[0], [time.process_time()]
    model = gkrls(formula, family=family, bandwidth=bandwidth).fit(frame, sample_weight="weight")
    times.append(time.process_time())
    slope = model.tidy(cluster="firm").set_index("term").loc["x"]
    model.marginal_effects(cluster="firm")
    model.predict_interval(frame.head(10_000), cluster="firm")
    times.append(time.process_time())
    return {
        "Formula": "`" + formula.replace("|", r"\|") + "`",
        "Bandwidth": bandwidth,
        "Landmarks": len(model.landmarks_),
        "Fit, CPU s": times[1] - times[0],
        "Inference, CPU s": times[2] - times[1],
        "Peak, GB": peak_gigabytes(),
        "Slope of x": f"{slope.estimate:.4f} ({slope.std_error:.4f})",
        "Converged": model.converged_,
    }


N_FILES = 20


def write_files(folder, n):
    folder.mkdir()
    for number in range(N_FILES):
        sample = simulate("C", n=n // N_FILES, p=len(X), seed=800_000 + number)
        frame = pd.DataFrame(sample.X, columns=X).assign(y=sample.y, d=sample.d)
        frame.to_parquet(folder / f"{number:02}.parquet")
    return sorted(folder.iterdir())


def read_and_count(log, path):
    with log.open("ab") as file:
        file.write(b".")
    return pd.read_parquet(path)


def count_rounds(rounds):
    """Each time that the client waits for the workers, whether or not they read the files."""
    plain = partitions.compute_all

    def counted(*arguments):
        rounds.append(None)
        return plain(*arguments)

    partitions.compute_all = counted


def timed_plr(frame):
    start = time.perf_counter()
    result = dml_plr("y", "d", X, data=frame)
    return result, time.perf_counter() - start


def compare(folder, n, client, rounds):
    files, log = write_files(folder / str(n), n), folder / f"{n}.log"
    meta = pd.read_parquet(files[0])[:0]
    rounds.clear()
    remote, on_dask = timed_plr(dd.from_map(partial(read_and_count, log), files, meta=meta))
    local, in_memory = timed_plr(pd.read_parquet(files[0].parent))
    return {
        "Passes over the files": f"{log.stat().st_size / N_FILES:g}",
        "Rounds of tasks, passes included": len(rounds) + 1,
        "Seconds on Dask": on_dask,
        "Seconds in memory": in_memory,
        "Times the time in memory": on_dask / in_memory,
        "Estimate on Dask": f"{remote.estimate:.5f} ({remote.std_error:.5f})",
        "Estimate in memory": f"{local.estimate:.5f} ({local.std_error:.5f})",
        "Peak memory of a worker, MB": max(client.run(peak_megabytes).values()),
    }


def on_dask():
    # The passes are then those of a frame too large for the workers to keep, whatever its size.
    rounds, partitions.KEPT_BYTES = [], 0
    count_rounds(rounds)
    # By default workers return every freed array to the system, and each chunk faults it back in.
    reuse = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
    dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in reuse.items()})
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        # A first run loads the libraries and the compiled loops.
        compare(Path(folder), 400, client, rounds)
        table = {
            f"{n:,} rows": compare(Path(folder), n, client, rounds) for n in (600, sized(10_000_000, 1000))
        }
    return pd.DataFrame(table).reset_index(names="Measure").to_dict("records")


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def against_eigh():
    """The best of several runs of each, on the same cores."""
    (_, treat, X, _), repeats = lalonde_psid(), sized(5, 1)
    ours = [timed(lambda: kbal_weights(X, treat)) for _ in range(repeats)]
    points = ((X - X.mean()) / X.std()).to_numpy()
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / ours[0][1].bandwidth)
    own, theirs = min(x for x, _ in ours), min(timed(lambda: eigh(kernel))[0] for _ in range(repeats))
    return {
        "remark": f"The default LaLonde-PSID call takes {own:.3f} s, and one `scipy.linalg.eigh` of its "
        f"kernel {theirs:.3f} s."
    }


def balancing(name, rows):
    loaders = {"LaLonde-PSID": lalonde_psid, "LaLonde-CPS": lalonde_cps}
    y, treat, X, truth = loaders[name]() if name in loaders else radius(np.random.default_rng(2718), rows)
    weighting, weights = timed(lambda: kbal_weights(X, treat))
    estimating, effect = timed(lambda: weights.effect(y))
    bound = f"{weights.bias_bound:.2g}"
    bound += "" if weights.bound_is_exact else f" (estimate; at most {weights.bias_bound_upper:.2g})"
    return {
        "Data": name,
        "Rows": f"{len(y):,}",
        "Weights, s": weighting,
        "Effect, s": estimating,
        "Peak memory, GB": peak_gigabytes(),
        "Dimensions": weights.n_dims,
        "Bias bound": bound,
        "ATT (SE)": f"{effect.estimate:.4g} ({effect.std_error:.3g})",
        "Truth": truth,
    }


BALANCED = [
    ("LaLonde-PSID", 0),
    ("LaLonde-CPS", 0),
    *(("5 covariates", n) for n in sized([10**5, 10**6], [500])),
]
TABLES = [
    Table(
        "memory",
        timed_cells({"all": memory}),
        title="Memory against rows",
        runs=1,
        note="Peak allocation with 200 landmarks, and its growth from 200,000 rows. A row of the data takes "
        "48 bytes, and a row of the design would take 1,600.",
        show=show_rows,
    ),
    Table(
        "factor",
        timed_cells({", ".join(x): partial(in_own_process, large_factor, *x) for x in MODELS}),
        title="One large factor",
        runs=1,
        note="200,000 firms in 5 years, with sampling weights and a true slope of 0.5. Inference is the "
        "coefficients, average effects and 10,000 predictions, clustered by firm. The peak is the whole "
        "process's.",
        show=show_rows,
    ),
    Table(
        "dask",
        timed_cells({"all": partial(in_own_process, on_dask)}),
        title="Dask",
        runs=1,
        note="The default `dml_plr` on 20 Parquet files, with two workers that keep no covariates. The true "
        "effect is 1, and standard errors are in brackets.",
        show=show_rows,
    ),
    Table(
        "balancing",
        timed_cells(
            {f"{x} {n}": partial(in_own_process, balancing, x, n) for x, n in BALANCED}
            | {"eigh": against_eigh}
        ),
        title="Kernel balancing",
        runs=1,
        note="Memory is the whole process's. For LaLonde the truth is the experiment's estimate.",
        show=show_rows,
    ),
]
