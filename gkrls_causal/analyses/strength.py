"""Whether an instrument is strong enough for each group, or each term of a projection."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block
from gkrls_causal.crossfit.scores import Repeat, S_co
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings.records import warn
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.options import named

STRONG = 23.1
"""The first-stage F from which a bias of a tenth of the worst case is rejected at 5% (Montiel Olea and
Pflueger 2013). It is their value for one instrument, and those for several are no higher."""


def warn_of_weak_terms(
    study: Study,
    repeat: Repeat[S_co],
    score: Callable[[S_co, Block], LinearScore],
    reported: Matrix,
    terms: Sequence[Label],
    noun: str,
) -> None:
    """Each term divides by the first stage of the rows that it rests on. For a group those are its own."""
    if not study.instruments:
        return
    rows, own = repeat.split.data.rows, partial(score, repeat.scores)
    directions = Root.find(rows, own).bread.T @ reported.T

    def first_stage(block: Block) -> LinearScore:
        found = own(block)
        assert found.basis is not None and found.full_slope is not None
        say = (found.basis @ directions) ** 2
        return LinearScore(found.columns(found.full_slope) * say, -found.columns(found.slope) * say)

    values, covariance = solve(rows, first_stage, replace(study.clusters, corrects=False, side=1))
    if len(weak := np.flatnonzero(values**2 < STRONG * covariance.diagonal())):
        least = np.min(values[weak] ** 2 / covariance.diagonal()[weak])
        names = named(noun, [terms[j] for j in weak.tolist()])
        warn(
            "untyped",
            f"The instrument is weak for the {names}: the first-stage F is "
            f"under {STRONG}, and as low as {least:.1f}. Such an estimate can be far off, and its interval "
            f"too narrow. Use fewer {noun}s, or fit a group on its own and report its robust_conf_set().",
        )
