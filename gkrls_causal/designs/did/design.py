"""Callaway and Sant'Anna's (2021) group-time effects, as a design for the driver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, subset
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.crossfit import diagnostics
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Prediction, Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.did.composition import HELD_FIXED
from gkrls_causal.designs.did.fitting import CellFitter, Fitted, Method
from gkrls_causal.designs.did.plan import Comparisons
from gkrls_causal.designs.staggered.balance import beyond_comparisons, pooled
from gkrls_causal.designs.staggered.cells import Cell, count_used, describe_adoption, shares
from gkrls_causal.designs.staggered.result import ESTIMAND
from gkrls_causal.designs.staggered.variance import CellTable
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings.records import warn
from gkrls_causal.inference.influence import VarianceRule
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.panels import TIME, UNIT
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner

_NOTABLE_SHARE = 0.02
_COLUMNS = ("offset", "slope", "loading", "start", "outcome", "propensity", "judged")


@dataclass(frozen=True)
class CellScores(Scores):
    """The overall estimate as a sum over the panel's rows. A unit's change counts in its later row."""

    table: CellTable
    fits: Sequence[Fitted]
    columns: Block

    @classmethod
    def of(cls, fits: Sequence[Fitted], study: Study, block: Block) -> "CellScores":
        table = CellTable([fit.measured for fit in fits], block, study.clusters)
        sizes = table.sizes * (table.periods >= table.cohorts)
        found: dict[Key, Vector] = dict(
            zip(_COLUMNS, np.zeros((len(_COLUMNS), len(block[ROW]))), strict=True)
        )
        found["outcome"][:] = found["propensity"][:] = np.nan
        # A comparison row is in many cells. It shows the predictions of its period's largest treated cell.
        for position in np.lexsort((table.sizes, sizes)):
            fit, size = fits[position], sizes[position]
            cell = fit.measured.cell
            found["slope"][cell.treated] -= size > 0
            for x in fit.measured.averages:
                loading = size * x.sign * x.weights / block[WEIGHT][x.rows]
                found["offset"][x.rows] += loading * x.values
                found["loading"][x.rows] += loading * (UNIT in block or x is not fit.measured.averages[0])
            rows = np.concatenate([cell.treated, cell.comparison])
            start = (
                block[Y][np.concatenate([cell.treated_base, cell.comparison_base])] if UNIT in block else 0
            )
            found["outcome"][rows] = fit.change + start
            found["propensity"][rows] = np.nan if fit.propensity is None else fit.propensity
            found["judged"][block[TIME] == cell.period] = 0
            found["judged"][rows] = np.repeat([1, 2], [len(cell.treated), len(cell.comparison)])
            found["start"][rows] = start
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
class GroupTime(CausalDesign[CellScores]):
    """Its fits belong to cells and not to rows, so they are made with the scores."""

    comparisons: Comparisons
    method: Method
    cells: Sequence[Cell]
    lost: Sequence[str]

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return []

    @property
    def learners(self) -> Mapping[str, Learner]:
        if not self.comparisons.adoption.panel.data.schema.names:
            return {}
        for_d = self.method.for_d
        return {"outcome": self.method.for_y} | ({} if for_d is None else {"propensity": for_d})

    def scores(self, study: Study, split: Split) -> CellScores:
        fitter = CellFitter(self.comparisons, self.method, split, study.share_tuning)
        return CellScores.of(list(parallel_map(fitter, self.cells, "cells")), study, fitter.block)

    def variance(self, study: Study, split: Split, scores: CellScores) -> VarianceRule:
        return lambda _: scores.table.solve(np.array([scores.table.periods >= scores.table.cohorts]))

    def diagnose(self, study: Study, first: Repeat[CellScores]) -> None:
        if study.data.schema.names:
            diagnostics.warn_of_poor_nuisances(study, first)
        # A lone treated unit has all the leverage, which the borrowed variance allows for.
        if first.solution.method != "borrowed":
            diagnostics.warn_of_dominance(study, first)

    def report(self, study: Study, repeats: Sequence[Repeat[CellScores]]) -> Report:
        adoption, scores = self.comparisons.adoption, repeats[0].scores
        notes = [*describe_adoption(adoption, self.comparisons.never_only), *self.lost]
        notes += [HELD_FIXED] * self.comparisons.holds_shares
        if study.data.schema.names:
            notes += self._describe_fits(scores.fits, adoption.panel.unit == UNIT)
            self._warn_of_overlap(study, scores)
        return Report(
            title=f"DML difference-in-differences: {study.outcome_name}",
            terms=[study.data.titles[D]],
            estimand=ESTIMAND,
            findings=notes,
            n_dropped=study.data.n - count_used(self.cells, study.data.n),
        )

    def _describe_fits(self, fits: Sequence[Fitted], is_panel: bool) -> list[str]:
        def among(mark: str) -> str:
            return (
                f"In {sum(bool(fit.how[mark]) for fit in fits):,} of {counted(len(fits), 'group-time cell')}"
            )

        notes = ["Covariates are from the earlier of the two periods compared."] * is_panel
        if self.method.for_d is None:
            notes.append("The comparisons are weighted by kernel balancing.")
        elif any(fit.how["balanced"] for fit in fits):
            notes.append(
                f"{among('balanced')} an arm is too small for a propensity, so kernel balancing is used."
            )
            notes += ["The propensity's learner was not needed."] * all(x.how["balanced"] for x in fits)
        if any(fit.how["unmodelled"] for fit in fits):
            notes.append(f"{among('unmodelled')} the comparisons are too few for an outcome model.")
        if any(fit.how["clipped"] for fit in fits):
            notes.append(f"{among('clipped')} some propensities were clipped; the target is unchanged.")
        return notes

    def _warn_of_overlap(self, study: Study, scores: CellScores) -> None:
        table, findings = scores.table, []
        unmatched = shares(table.sizes * (table.periods >= table.cohorts)) @ [
            x.unmatched for x in scores.fits
        ]
        if unmatched >= _NOTABLE_SHARE:
            findings.append(
                f"{unmatched:.0%} of the treated rows have almost nobody like them to compare with"
            )
        findings += beyond_comparisons(pooled(study.data, table), next(iter(study.held_together), None))
        if findings:
            warn(
                "untyped",
                f"Overlap is poor: {'; '.join(findings)}. Their trend without treatment is extrapolated. "
                "Read balance(), and check X for columns that give the cohort away.",
                OverlapWarning,
            )
