"""A survey's strata, in which its clusters are nested."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Indices
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.engine.inference.sandwich import cluster_sizes, crossed
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import caveat, merged
from gkrls_causal.inference.strata import Strata
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import counted

SURVEY_STRATA = Role("survey_strata")

_CLUSTER_BITS = 2**32 - 1


def read_survey(data: Dataset, clusters: Sequence[Role]) -> tuple[Dataset, Strata]:
    """Surveys often number the clusters anew in each stratum, so each pair of labels is one cluster."""
    if len(clusters) > 1:
        raise InputError(
            "survey_strata takes one column of clusters, and cluster has 2. Pass the first stage of "
            "sampling, which allows for the later stages."
        )
    nested = _nested(data, clusters[0]) if clusters else data
    strata, unit = Strata.of(nested.rows, SURVEY_STRATA, clusters), "cluster" if clusters else "row"
    if not strata.df:
        raise InputError(
            f"Every stratum of {described(SURVEY_STRATA, data.titles)} has just one {unit}, so none shows "
            "any variance. Check that these are the strata, and not the clusters, or merge like strata."
        )
    n_units, n_strata, n_lonely = (int(x.sum()) for x in (strata.sizes, strata.sizes > 0, strata.sizes == 1))
    message = f"For a survey of {counted(n_units, unit)} in {counted(n_strata, 'stratum', 'strata')}."
    if nested is not data:
        message += " A label that recurs in another stratum is another cluster."
    design = caveat("Intervals", "survey_strata", message, n_units=n_units, n_strata=n_strata)
    message = (
        f"{counted(n_lonely, 'stratum has', 'strata have')} only one {unit}, which is compared with the mean "
        "of all. That errs on the wide side."
    )
    lonely = caveat("Intervals", "lonely_clusters", message, n_strata=n_lonely) if n_lonely else None
    return nested, replace(strata, findings=merged([design, lonely]))


def _nested(data: Dataset, cluster: Role) -> Dataset:
    cells = cluster_sizes(data.rows, partial(crossed, (SURVEY_STRATA, cluster)))[0]
    strata, names = data.levels[SURVEY_STRATA], data.levels[cluster]
    if len(cells) == len(np.unique(cells & _CLUSTER_BITS)):
        return data
    labels = tuple(f"{names[x & _CLUSTER_BITS]} of stratum {strata[x >> 32]}" for x in cells.tolist())
    return replace(data.derive(partial(_recoded, cluster, cells)), levels={**data.levels, cluster: labels})


def _recoded(cluster: Role, cells: Indices, block: Block) -> Block:
    return {cluster: np.searchsorted(cells, crossed((SURVEY_STRATA, cluster), block)).astype(np.int32)}
