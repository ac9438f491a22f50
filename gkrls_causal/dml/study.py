"""The checked data and design of one causal call."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import isqrt
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.dml.checks import counts as checks
from gkrls_causal.dml.checks import leaks
from gkrls_causal.dml.checks.copies import COPIES, with_copies
from gkrls_causal.dml.checks.events import Events, count_events
from gkrls_causal.dml.checks.levels import check_small_levels
from gkrls_causal.dml.folds import FOLD, STRATA, Split, check_enough_clusters, deal
from gkrls_causal.dml.solver.clustering import VCOVS, Clustering, clustering
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import by_column, cluster_columns
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.options import (
    check_choice,
    check_flag,
    check_integer,
    check_jobs,
    check_seed,
    listing,
)
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.sources import column_names
from gkrls_causal.inputs.treatment import Arms, D, code_arms, code_counted, count_values, treatment_inputs
from gkrls_causal.inputs.wild import warn_of_wild_values
from gkrls_causal.learners.choice import declared_factors


@dataclass(frozen=True)
class Study:
    """`data` holds `Y`, the treatments and the clusters. `arms` is None unless the treatment is discrete."""

    data: Dataset
    arms: Arms | None
    outcome: checks.Profile
    clusters: Clustering = field(default_factory=Clustering)
    events: Events = field(default_factory=Events)
    treatments: tuple[Role, ...] = (D,)
    supplied: tuple[Role, ...] = ()
    """The columns of folds that the user gave, one for each repeat."""
    n_folds: int = 5
    n_repeats: int = 1
    split_clusters: bool = False
    share_tuning: bool = False
    is_default: bool = False
    """Whether the outcome's learner was left to the package."""
    seed: int = 0
    n_jobs: int | None = None
    index: Any = None
    """The pandas index of the input, against which later arguments are checked."""

    @property
    def held_together(self) -> tuple[Role, ...]:
        return () if self.split_clusters else self.clusters.roles

    @property
    def copies(self) -> bool:
        """Whether the clusters are only sets of repeated rows."""
        return self.clusters.roles == (COPIES,)

    @property
    def for_parts(self) -> Clustering:
        """For groups and projections, any part of which may be short of rows or of events."""
        return replace(self.clusters, insists=True, unseen=self.events.in_parts)

    def split(self, repeat: int) -> Split:
        """The folds of one repeat. The first uses the call's own seed."""
        seed = self.seed if repeat == 0 else int(np.random.default_rng([self.seed, repeat]).integers(2**31))
        if self.supplied:
            data = self._supplied_folds(self.supplied[repeat])
        else:
            strata = [STRATA] if STRATA in self.data.levels else [D] if self.arms else []
            within = self.clusters.roles[:1] if self.split_clusters else ()
            rng = np.random.default_rng(seed)
            data = deal(self.data, self.n_folds, [*within, *strata], self.held_together, rng)
        data, side = replace(data, clusters=self.held_together, cross_fitted=True), self.clusters.side
        split = Split(data, self.n_folds if side == 1 else side**2, seed, side)
        return checks.check_split(split, self.arms, self.held_together if self.supplied else ())

    def _supplied_folds(self, role: Role) -> Dataset:
        labels = self.data.levels[role]
        codes = np.array(labels if self.clusters.side > 1 else range(len(labels)), np.int32)
        return self.data.assign(lambda block: {FOLD: codes[block[role]]})

    @property
    def notes(self) -> list[str]:
        """The design, in words for a footer."""
        folds = f"{self.n_folds}" if self.clusters.side == 1 else f"{self.n_folds} by {self.n_folds}"
        kind = "supplied folds" if self.supplied else "folds"
        whole = " of whole clusters" if self.held_together else " that split clusters" * self.split_clusters
        repeats = f", {self.n_repeats} times, and pooled by the median rule" if self.n_repeats > 1 else ""
        weights = ", with sampling weights," if self.data.weighted else ""
        return [
            *([self.arms.contrast] if self.arms else []),
            f"{self.data.n:,} rows{weights} were cross-fitted in {folds} {kind}{whole}{repeats}.",
            *(["Bandwidths were tuned on all rows, held-out ones included."] if self.share_tuning else []),
            self.clusters.note,
            *self.data.notes,
        ]


def read_study(
    y: Any,
    d: Any,
    X: Any,
    *,
    kind: str,
    learners: Sequence[Any],
    numbers: Mapping[Role, Any] | None = None,
    data: Any = None,
    cluster: Any = None,
    strata: Any = None,
    folds: Any = None,
    sample_weight: Any = None,
    treated: Any = None,
    control: Any = None,
    missing: str = "raise",
    **design: Any,
) -> Study:
    """Read a causal call. `design` is the options of `plan_study`.

    The treatment's `kind` is "binary", "arms" (two or more), "dose" (one number) or "any" (binary, or one or
    several numbers).
    """
    if y is None:
        raise InputError("y is None. Pass the outcome, or its column's name with data=.")
    if X is None and data is None:
        raise InputError("X is None. Pass the covariates, or data= to use all its other columns.")
    if folds is not None and strata is not None:
        raise InputError("folds and strata were both given, but strata only shape the folds that are drawn.")
    table = X if data is None else data
    treatments = by_column(D, d, table) or {D: None}
    if len(treatments) > 1 and kind != "any":
        raise InputError(f"d has {len(treatments)} columns. Only dml_plr takes several treatments.")
    doses, labelled = treatment_inputs(treatments, table)
    clusters, supplied = cluster_columns(cluster, table), by_column(Role("folds"), folds, table)
    by_name = data is not None and (X is None or np.ndim(X) <= 1)
    extra = _clusters_in_formulas(learners, clusters, table) if by_name else []
    # The dose becomes a covariate of the outcome model, so a formula may mention it.
    dose = [d if isinstance(d, str) else getattr(d, "name", None) or "d"] if kind == "dose" else []
    dataset = read(
        X,
        numbers={Y: y, **doses, **(numbers or {})},
        labels={**labelled, **clusters, **supplied, STRATA: strata},
        sample_weight=sample_weight,
        data=data,
        missing=missing,
        columns=lambda offered: checks.some_covariates([*dict.fromkeys([*offered, *extra])]),
        factors=lambda offered: declared_factors(learners, [*dict.fromkeys([*offered, *extra, *dose])]),
    )
    leaks.refuse_leaks(dataset, [Y, *treatments])
    leaks.warn_of_redundancy(dataset)
    dataset, arms = _code_treatment(dataset, list(treatments), kind, treated, control)
    if dataset.in_memory:
        # Diagnostics are worked out on demand, by which time the user may have changed the arrays.
        dataset = dataset.assign(_copy)
    warn_of_wild_values(dataset, [Y, *treatments])
    study = plan_study(
        dataset, arms, clusters=list(clusters), supplied=list(supplied), treatments=list(treatments), **design
    )
    check_small_levels(dataset, arms, study.treatments, study.held_together, learners, kind == "any")
    indexed = [x.index for x in (data, X, y, d) if isinstance(x, pd.Series | pd.DataFrame)]
    return replace(study, is_default=learners[0] is None, index=next(iter(indexed), None))


def _clusters_in_formulas(learners: Sequence[Any], clusters: Mapping[Role, Any], table: Any) -> list[str]:
    """Named cluster columns that a formula uses as factors, and that are read even if X leaves them out."""
    formulas = [learner for learner in learners if getattr(learner, "formula", None)]
    factors = declared_factors(formulas, column_names(table)) if formulas and clusters else set()
    return [name for name in clusters.values() if isinstance(name, str) and name in factors]


def plan_study(
    data: Dataset,
    arms: Arms | None,
    *,
    clusters: Sequence[Role] = (),
    supplied: Sequence[Role] = (),
    treatments: Sequence[Role] = (D,),
    vcov: str = "auto",
    n_folds: int = 5,
    n_repeats: int = 1,
    split_clusters: bool = False,
    share_tuning: bool = False,
    random_state: int | None = 0,
    n_jobs: int | None = None,
) -> Study:
    """The study of rows that are already read, with `Y` and a coded `D`."""
    n_folds, n_repeats = check_integer("n_folds", n_folds, least=2), check_integer("n_repeats", n_repeats)
    if check_flag("split_clusters", split_clusters) and not clusters:
        raise InputError("split_clusters=True needs cluster=.")
    two_way = len(clusters) == 2 and not split_clusters
    if supplied:
        if n_repeats not in (1, len(supplied)):
            raise InputError(
                f"n_repeats={n_repeats} needs one column of folds for each repeat; folds has {len(supplied)}."
            )
        n_folds, n_repeats = _count_folds([data.levels[role] for role in supplied], two_way), len(supplied)
    if not (supplied or split_clusters):
        for role in clusters:
            check_enough_clusters(data, role, n_folds)
    if arms is not None:
        least = min(n_folds, 5) if supplied else n_folds
        checks.check_arms(data, arms, clusters, least, whole_clusters=not split_clusters)
    outcome, events = checks.outcome_profile(data), count_events(data, arms)
    data, clusters = with_copies(data, treatments, clusters, may_group=not supplied)
    dependence = clustering(data.rows, clusters, check_choice("vcov", vcov, VCOVS))
    return Study(
        data,
        arms,
        outcome,
        clusters=replace(dependence, side=n_folds if two_way else 1, unseen=events.overall),
        events=events,
        treatments=tuple(treatments),
        supplied=tuple(supplied),
        n_folds=n_folds,
        n_repeats=n_repeats,
        split_clusters=split_clusters,
        share_tuning=check_flag("share_tuning", share_tuning),
        seed=check_seed(random_state),
        n_jobs=check_jobs(n_jobs),
    )


def _count_folds(columns: Sequence[Sequence[Any]], two_way: bool) -> int:
    for labels in columns:
        if len(labels) < 2:
            raise InputError(
                f"folds has the single label {labels[0]!r}, and cross-fitting needs two or more."
            )
        if not all(isinstance(x, str) or float(x).is_integer() for x in labels):
            raise InputError(f"folds must hold one whole number per row; found {listing(labels, 3)}.")
        if two_way and any(isinstance(x, str) or x < 0 for x in labels):
            raise InputError("With two-way clusters, folds must be a * n_folds + b, as make_folds gives.")
    if two_way:
        return isqrt(int(max(max(labels) for labels in columns))) + 1
    return max(map(len, columns))


def _code_treatment(
    data: Dataset, roles: Sequence[Role], kind: str, treated: Any, control: Any
) -> tuple[Dataset, Arms | None]:
    if kind in ("binary", "arms"):
        return code_arms(data, treated=treated, control=control, several=kind == "arms")
    for role in roles:
        counts = count_values(data, role)
        if kind == "any" and len(roles) == 1 and len(counts) == 2:
            return code_counted(data, counts, treated)
        if role in data.levels:
            raise InputError(
                f"{role.name} must hold numbers here; found {listing(data.levels[role], 3)}. Convert it, or "
                "compare its values as arms with dml_ate."
            )
    if treated is not None:
        raise InputError(f"treated={treated!r} picks one of two arms, but d is not one two-valued column.")
    return data, None


def _copy(block: Block) -> Block:
    """Assigning a column to itself joins its chunks into a new array."""
    return block
