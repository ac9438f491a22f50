"""Map-reduce over chunks of rows: threads on one machine, Dask partitions on many."""
