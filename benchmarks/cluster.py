"""`dml_plr` on Parquet files that two small Dask workers cannot hold, and the traffic of one pass."""

import argparse
import pickle
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks import report
from benchmarks.designs import simulate
from benchmarks.three_hills import peak_megabytes
from gkrls_causal import dml_plr, gkrls
from gkrls_causal.compute.partitions import PartitionedRows

FILE_ROWS = 500_000
COVARIATES = [f"x{j}" for j in range(5)]


def write_files(folder, n):
    for number in range(n // FILE_ROWS):
        sample = simulate("C", n=FILE_ROWS, p=len(COVARIATES), seed=800_000 + number)
        frame = pd.DataFrame(sample.X, columns=COVARIATES).assign(y=sample.y, d=sample.d)
        frame.to_parquet(Path(folder) / f"part.{number}.parquet")


def record_traffic(passes):
    """Note the pickled size of each pass's function and of its sum, which is what travels."""
    plain = PartitionedRows.sum

    def measured(rows, summarise):
        import cloudpickle

        total = plain(rows, summarise)
        passes.append((len(cloudpickle.dumps(summarise)), len(pickle.dumps(total)), len(rows.parts)))
        return total

    PartitionedRows.sum = measured


def main(rows):
    passes = []
    record_traffic(passes)
    # By default workers return every freed array to the system, and each chunk faults it back in.
    reuse = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
    dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in reuse.items()})
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        write_files(folder, rows)
        start = time.perf_counter()
        frame, learner = dd.read_parquet(folder), gkrls(sketch_size=100)
        result = dml_plr("y", "d", COVARIATES, data=frame, learner=learner, share_tuning=True)
        elapsed = time.perf_counter() - start
        peak = max(client.run(peak_megabytes).values())
    low, high = result.conf_int()
    sent, returned, partitions = (max(each) for each in zip(*passes, strict=True))
    facts = {
        "Rows": f"{result.n_obs:,} in {partitions} partitions",
        "Seconds": f"{elapsed:.0f}",
        "Estimate and 95% interval": f"{result.estimate:.4f} ({low:.4f}, {high:.4f})",
        "True effect": "1",
        "Peak memory of a worker": f"{peak:,.0f} MB",
        "Summing passes": len(passes),
        "Largest function sent, per worker": f"{sent / 1e6:.2f} MB",
        "Largest sum that the client received": f"{returned / 1e6:.2f} MB",
    }
    note = (
        "Nie and Wager's setup C with five covariates, on two worker processes limited to 2 GB each. "
        "The learner is `gkrls(sketch_size=100)`, with `share_tuning=True`."
    )
    report.write("cluster", "PLR on Dask", note, pd.DataFrame(facts.items(), columns=["", "Measured"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000_000)
    main(parser.parse_args().rows)
