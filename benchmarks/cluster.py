"""The default `dml_plr` on Parquet files and two Dask workers, against the same rows in memory."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks import report
from benchmarks.designs import simulate
from benchmarks.three_hills import peak_megabytes
from gkrls_causal import dml_plr
from gkrls_causal.compute import partitions

N_FILES = 20
COVARIATES = [f"x{j}" for j in range(5)]


def write_files(folder, n):
    folder.mkdir()
    for number in range(N_FILES):
        sample = simulate("C", n=n // N_FILES, p=len(COVARIATES), seed=800_000 + number)
        frame = pd.DataFrame(sample.X, columns=COVARIATES).assign(y=sample.y, d=sample.d)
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


def timed(frame):
    start = time.perf_counter()
    result = dml_plr("y", "d", COVARIATES, data=frame)
    return result, time.perf_counter() - start


def compare(folder, n, client, rounds):
    files, log = write_files(folder / str(n), n), folder / f"{n}.log"
    meta = pd.read_parquet(files[0])[:0]
    rounds.clear()
    remote, on_dask = timed(dd.from_map(partial(read_and_count, log), files, meta=meta))
    local, in_memory = timed(pd.read_parquet(files[0].parent))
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


def main(rows):
    # The passes are then those of a frame too large for the workers to keep, whatever `rows` is.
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
        table = {f"{n:,} rows": compare(Path(folder), n, client, rounds) for n in (600, rows)}
    note = (
        f"Nie and Wager's setup C with five covariates and an effect of 1, in {N_FILES} files, on two worker "
        "processes limited to 2 GB each. The workers keep no covariates. Standard errors are in brackets."
    )
    report.write("cluster", "The default PLR on Dask", note, pd.DataFrame(table).reset_index(names=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    main(parser.parse_args().rows)
