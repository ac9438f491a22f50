"""Running delayed tasks on the scheduler that Dask would choose."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from gkrls_causal.compute.progress import bar


def durable(values: Sequence[object]) -> list[Delayed]:
    """The values as delayed objects that are sent once, and that the scheduler can restore to any worker."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        return list(dask.persist(*(dask.delayed(value, traverse=False) for value in values)))


def _client() -> Any:
    """The distributed client that Dask would compute on, or None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    chosen = dask.config.get("scheduler", None)
    if isinstance(chosen, distributed.Client):
        return chosen
    if chosen in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):
            return distributed.Client.current()
    return None


def compute_all(results: Sequence[Delayed], steps: Sequence[Delayed] | None = None) -> list[Any]:
    """Compute delayed `results`, with a bar that counts them, or else the `steps` that they are made from."""
    steps = results if steps is None else steps
    with bar(len(steps), "partitions") as advance:
        if advance is None:
            return list(dask.compute(*results))
        # Stand-ins, since a step that was itself asked for would be kept to the end.
        marks = [dask.delayed(type)(step) for step in steps]
        if (client := _client()) is None:
            keys = {mark.key for mark in marks}
            with Callback(posttask=lambda key, *_: key in keys and advance()):
                return list(dask.compute(*results, *marks)[: len(results)])
        from distributed import as_completed

        futures = client.compute([*results, *marks])
        try:
            for finished in as_completed(futures[len(results) :], loop=client.loop):
                finished.result()
                advance()
            return client.gather(futures[: len(results)])  # type: ignore[no-any-return]
        finally:
            # After Ctrl-C, a notebook's traceback would keep the futures, and so the work, alive.
            for future in futures:
                future.release()
