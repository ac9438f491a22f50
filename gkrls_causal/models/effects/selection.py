"""What an adaptive model selected, in tables and words."""

import numpy as np
import pandas as pd

from gkrls_causal.engine.adaptive.terms import Selected
from gkrls_causal.inputs.dataset import Dataset

_ROWS = 4000
_SHOWN = 10
# Of a direction's largest loading.
_NOTABLE = 0.2


def _found(selected: Selected, data: Dataset) -> list[tuple[str, float, set[str]]]:
    """Each product, and the directions together: a name, the SD that it adds, and its covariates."""
    coordinates, knots = selected.coordinates, selected.products.knots
    x, inputs = coordinates(data.rows.sample(_ROWS, np.random.default_rng(0))), coordinates.inputs
    sources = [inputs.variables[owner].sources for owner in inputs.owners]
    found = [
        (
            coordinates.describe(each, knots),
            size,
            {x for code in each for x in sources[knots.owners[code // 5]]},
        )
        for each, size in selected.sizes(x).items()
    ]
    if selected.directions:
        used, loadings = selected.directions.used, selected.directions.loadings
        sizes = np.abs(loadings) * x[used].std(axis=1)
        notable = [np.argsort(-row)[: np.sum(row >= _NOTABLE * row.max())] for row in sizes]
        indices = [
            " ".join(f"{row[j]:+.2f} {coordinates.names[used[j]]}" for j in order[:4])
            + " ..." * (len(order) > 4)
            for row, order in zip(loadings, notable, strict=True)
        ]
        size = selected.scale * float(np.std(selected.directions(x)))
        names = {name for order in notable for j in order for name in sources[used[j]]}
        found.append((" + ".join(f"curve({index})" for index in indices), size, names))
    return sorted(found, key=lambda each: -each[1])


def selected_table(selected: Selected, data: Dataset) -> tuple[pd.DataFrame, str]:
    """The largest of the selected terms, and a note on them all."""
    found, (products, directions) = _found(selected, data), selected.shares
    note = (
        f"By held-out loss, selected products have a share of {products:.0%} and learned directions "
        f"{directions:.0%}; the kernel fits what they leave. The table has the largest of "
        f"{len(found)} terms, with the SD that each adds. [ ] is 1 where true, above(x, t) is "
        "max(x - t, 0), below(x, t) is max(t - x, 0), and a direction's loadings are per SD."
    )
    return pd.DataFrame([each[:2] for each in found[:_SHOWN]], columns=["selected", "sd"]), note


def largest_terms(selected: Selected | None, data: Dataset) -> dict[str, str]:
    """For each covariate, the largest selected term that it is in, if any."""
    found = [] if selected is None else _found(selected, data)
    return {x: next((name for name, _, names in found if x in names), "") for x in data.schema.names}
