"""Callaway and Sant'Anna's (2021) group-time effects, as a design for the driver."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, subset
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.crossfit import diagnostics
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.groups import without_factors
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Prediction, Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.did.comparisons import Comparisons, shares_change
from gkrls_causal.designs.did.cross_sections import CrossSectionFitter
from gkrls_causal.designs.did.fitting import GroupTimeFit, GroupTimeFitter, Learners
from gkrls_causal.designs.panel_study import PanelStudy
from gkrls_causal.designs.staggered.group_time import GroupTime, count_used, describe_adoption
from gkrls_causal.designs.staggered.levels import describe_levels
from gkrls_causal.designs.staggered.result import ESTIMAND, beyond_comparisons, pooled
from gkrls_causal.designs.staggered.variance import GroupTimeTable
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.influence import VarianceRule
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.panels import UNIT
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner

_FALLBACKS = {
    "paired": "the weights balance what the outcome model found",
    "balanced": "an arm is too small for a propensity, so kernel balancing is used",
    "unmodelled": "the comparisons are too few for an outcome model",
    "clipped": "some propensities were clipped",
}


@dataclass(frozen=True)
class DIDScores(Scores):
    """The overall estimate as a sum over the panel's rows. A unit's change counts in its later row."""

    table: GroupTimeTable
    fits: Sequence[GroupTimeFit]
    columns: Block

    @classmethod
    def of(cls, fits: Sequence[GroupTimeFit], study: Study, block: Block) -> "DIDScores":
        table = GroupTimeTable([fit.effect for fit in fits], block, study.clusters)
        sizes, n = table.sizes * table.is_treated, len(block[ROW])
        found: Block = {name: np.zeros(n) for name in ("slope", "loading", "start", "judged")}
        found["outcome"], found["propensity"] = np.full((2, n), np.nan)
        shown: dict[int, GroupTime] = {}
        # A comparison row is in many cells. It shows the predictions of its period's largest treated cell.
        for position in np.lexsort((table.sizes, sizes)):
            fit, size = fits[position], sizes[position]
            cell = fit.effect.cell
            found["slope"][cell.treated] -= size > 0
            # In cross-sections the first mean is of predictions, in which no row's own outcome counts.
            for x in fit.effect.averages[0 if UNIT in block else 1 :]:
                found["loading"][x.rows] += size * x.sign * x.weights / block[WEIGHT][x.rows]
            rows = np.concatenate([cell.treated, cell.comparison])
            if UNIT in block:
                found["start"][rows] = block[Y][np.concatenate([cell.treated_base, cell.comparison_base])]
            found["outcome"][rows] = fit.change + found["start"][rows]
            found["propensity"][rows] = np.nan if fit.propensity is None else fit.propensity
            shown[cell.period] = cell
        for cell in shown.values():
            found["judged"][cell.treated], found["judged"][cell.comparison] = 1, 2
        estimate = table.overall @ table.estimates
        found["offset"] = sizes.sum() * table.parts() / block[WEIGHT] - found["slope"] * estimate
        return cls(table, fits, found | {ROW: block[ROW]})

    def _at(self, block: Block) -> Block:
        return subset(self.columns, np.searchsorted(self.columns[ROW], block[ROW]))

    def score(self, block: Block) -> LinearScore:
        own = self._at(block)
        return LinearScore(own["slope"], own["offset"], loading=own["loading"])

    def predictions(self, block: Block) -> dict[str, Prediction]:
        own = self._at(block)
        outcome, chance = (np.nan_to_num(own[name]) for name in ("outcome", "propensity"))
        name = "change" if UNIT in block else "outcome"
        found = {name: Prediction(outcome - own["start"], block[Y] - own["start"], own["judged"] == 2)}
        if np.isfinite(self.columns["propensity"][self.columns["judged"] > 0]).any():
            seen = (own["judged"] > 0) & ~np.isnan(own["propensity"])
            found["propensity"] = Prediction(chance, (own["judged"] == 1) * 1.0, seen)
        return found

    def nuisance(self, block: Block) -> dict[str, Vector]:
        own = self._at(block)
        return {"untreated_outcome": own["outcome"], "propensity": own["propensity"]}


@dataclass(frozen=True)
class DifferenceInDifferences(CausalDesign[DIDScores]):
    """Its fits belong to cells and not to rows, so they are made with the scores."""

    comparisons: Comparisons
    models: Learners
    cells: Sequence[GroupTime]

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return []

    @property
    def learners(self) -> Mapping[str, Learner]:
        if not self.comparisons.adoption.panel.data.schema.names:
            return {}
        for_d = self.models.for_d
        return {"outcome": self.models.for_y} | ({} if for_d is None else {"propensity": for_d})

    def scores(self, study: Study, split: Split) -> DIDScores:
        assert isinstance(study, PanelStudy)
        kind = GroupTimeFitter if study.panel.unit == UNIT else CrossSectionFitter
        fitter = kind(self.comparisons, self.models, split, study.share_tuning, study.factors)
        return DIDScores.of(list(parallel_map(fitter, self.cells, "cells")), study, fitter.block)

    def among(self, rows: Mask, study: Study) -> "DifferenceInDifferences":
        """The design of these rows alone."""
        adoption = replace(self.comparisons.adoption, among=rows)
        holds_shares = adoption.panel.unit != UNIT and (
            self.comparisons.holds_shares or shares_change(subset(adoption.panel.block, rows))
        )
        comparisons = replace(self.comparisons, adoption=adoption, holds_shares=holds_shares)
        return replace(self, comparisons=comparisons, cells=comparisons.cells(study.clusters.roles))

    def variance(self, study: Study, split: Split, scores: DIDScores) -> VarianceRule:
        return scores.table.variance

    def diagnose(self, study: Study, first: Repeat[DIDScores]) -> None:
        if study.data.schema.names:
            diagnostics.warn_of_poor_nuisances(study, first)
        # A lone treated unit has all the leverage, which the borrowed variance allows for.
        if first.solution.method != "borrowed":
            diagnostics.warn_of_dominance(study, first)

    def report(self, study: Study, repeats: Sequence[Repeat[DIDScores]]) -> Report:
        adoption, scores = self.comparisons.adoption, repeats[0].scores
        findings = describe_adoption(adoption, self.comparisons.never_only)
        if self.comparisons.holds_shares:
            held = "The groups are held at their shares in the period of the effect."
            findings.append(note("Method", "shares_held_fixed", held))
        if study.data.schema.names:
            assert isinstance(study, PanelStudy)
            findings += [*self._describe_fits(scores.fits), *describe_levels(scores.table, study.factors)]
            warn_of_overlap(study, scores)
        title = f"DML difference-in-differences: {study.outcome_name}"
        n_dropped = study.data.n - count_used(self.cells, study.data.n)
        return Report(title, [study.data.titles[D]], ESTIMAND, findings, n_dropped=n_dropped)

    def _describe_fits(self, fits: Sequence[GroupTimeFit]) -> Iterator[Finding]:
        for mark, words in _FALLBACKS.items():
            if mark == "balanced" and self.models.for_d is None:
                yield note("Method", "kernel_balancing", "The comparisons are weighted by kernel balancing.")
            elif count := sum(mark in fit.how for fit in fits):
                message = f"In {count:,} of {counted(len(fits), 'group-time cell')} {words}."
                yield note("Method", f"{mark}_cells", message, n=count, n_cells=len(fits))


def warn_of_overlap(study: PanelStudy, scores: DIDScores) -> None:
    table = scores.table
    unmatched = table.overall @ [x.unmatched for x in scores.fits]
    data = without_factors(pooled(study.data, table), study.factors)
    causes = beyond_comparisons(data, next(iter(study.held_together), None))
    if unmatched >= thresholds.EXTRAPOLATED_SHARE:
        causes.insert(0, f"{unmatched:.0%} of the treated rows have almost nobody like them to compare with")
    if causes:
        warn(
            "poor_overlap",
            f"Overlap is poor: {'; '.join(causes)}. Their trend without treatment is extrapolated. "
            "Read balance(), and check X for columns that give the cohort away.",
            OverlapWarning,
            share_unmatched=unmatched,
        )
