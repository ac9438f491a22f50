"""What a fitted model remembers of its training data, and how it reads new data to match."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label, TableLike
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.probabilities import TRIALS
from gkrls_causal.engine.terms.base import Varying
from gkrls_causal.engine.terms.linear import FixedEffect, RandomEffect
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import note, warn
from gkrls_causal.inputs.dataset import Dataset, Schema, Y, described
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.misread import spelling
from gkrls_causal.inputs.options import counted, named
from gkrls_causal.inputs.read import Given, read_like
from gkrls_causal.models.formula.aliases import tokens
from gkrls_causal.models.formula.expressions import FormulaColumns

SUCCESSES, FAILURES = Role("successes"), Role("failures")
ALL_TRIALS = Role("weight of all trials")

# Proportions are often stored with two decimals.
_ROUNDING = 0.005 + 1e-9
SPELLINGS = (
    "cluster has labels that differ only in case, spaces or the like, which would split clusters and narrow "
    "the intervals. Clean them, as with .str.strip().str.lower(). If they do differ, pass their codes."
)
_COUNTS_INSTEAD = "If it counts successes, write cbind(successes, failures) on the formula's left."


def cbind_arguments(formula: object, names: Sequence[str] = ()) -> list[str] | None:
    """The text of each argument, if the formula starts with cbind()."""
    pieces = tokens(formula.strip(), names) if isinstance(formula, str) else iter(())
    if next(pieces, ())[:2] != ("call", "cbind"):
        return None
    arguments, depth = [""], 0
    for token in pieces:
        depth -= token.text in (")", "]", "}")
        if depth == 1 and token.text == ",":
            arguments.append("")
        elif depth > 0:
            arguments[-1] += token.text
        elif token.text == ")":
            break
        depth += token.text in ("(", "[", "{")
    follows = "".join(token.text for token in pieces).strip()
    if len(arguments) != 2 or not all(map(str.strip, arguments)) or not follows.startswith("~"):
        raise InputError(
            f"formula {formula!r} must start with cbind(successes, failures) ~, with two counts."
        )
    return [text.strip() for text in arguments]


@dataclass(frozen=True)
class Trials:
    """The rows as they were read: with `SUCCESSES` and `FAILURES`, or with a proportion and `TRIALS`."""

    as_read: Dataset
    correlation: float = 0.0
    """Between a row's trials. It makes n of them worth n / (1 + (n - 1) * correlation) (Williams 1982)."""

    def check(self, needs_whole: bool) -> None:
        data = self.as_read
        is_pair = SUCCESSES in data.titles
        for role in (SUCCESSES, FAILURES) if is_pair else (TRIALS,):
            what = described(role, data.titles)
            negative, broken = data.rows.sum(partial(_faults, role))
            if negative:
                raise InputError(f"{what} is a count, but has {counted(negative, 'negative value')}.")
            if broken and needs_whole:
                raise InputError(
                    f"{what} has {counted(broken, 'value that is', 'values that are')} not whole. "
                    "Pass counts, or use family='quasibinomial'."
                )
        if not is_pair:
            self._check_proportions(needs_whole)

    def _check_proportions(self, needs_whole: bool) -> None:
        def count(block: Block) -> Vector:
            y, trials = block[Y], block[TRIALS]
            fractional = np.abs(y * trials - np.round(y * trials)) > _ROUNDING * trials
            ways = [(y < 0) | (y > 1), fractional, (y > 0) & (y < 1), (y == 1) & (trials > 1)]
            return np.asarray(np.sum(ways, axis=1))

        outside, fractional, between, full = self.as_read.rows.sum(count)
        what = described(Y, self.as_read.titles)
        if outside:
            raise InputError(
                f"With trials=, {what} must be a proportion, but "
                f"{counted(outside, 'value is', 'values are')} outside 0 to 1. {_COUNTS_INSTEAD}"
            )
        if fractional and needs_whole:
            raise InputError(
                f"{what} times trials is not a whole number of successes in {counted(fractional, 'row')}. "
                "Check both columns, or use family='quasibinomial'."
            )
        if full and not between:
            warn(
                "binary_proportion",
                f"{what} is 0 or 1 in every row, and is read as a proportion: a 1 means that all the row's "
                f"trials succeeded. {_COUNTS_INSTEAD}",
            )

    def data(self) -> Dataset:
        """Rows without trials are left out."""
        total, weight, n_empty = self.as_read.rows.sum(partial(_totals, self.correlation))
        if not total:
            raise InputError("Every row has zero trials, so there is nothing to fit.")
        data, n = self.as_read, self.as_read.n - n_empty
        if n_empty:
            message = f"{counted(n_empty, 'row with no trials was', 'rows with no trials were')} left out."
            left_out = note("Rows", "no_trials", message, n_rows=n_empty)
            data = replace(data.where(_has_trials), notes=(*data.notes, left_out))
        return data.derive(partial(_as_proportions, self.correlation, total / n, weight / n))

    def like(self, rows: Rows) -> Rows:
        """The same for other columns of the same input."""
        return replace(self, as_read=replace(self.as_read, rows=rows, origin=None)).data().rows


def _faults(role: Role, block: Block) -> tuple[int, int]:
    x = block[role]
    return int(np.sum(x < 0)), int(np.sum(np.abs(x - np.round(x)) > 1e-6 * np.maximum(x, 1)))


def _trials(block: Block) -> Vector:
    return block[SUCCESSES] + block[FAILURES] if SUCCESSES in block else block[TRIALS]


def _has_trials(block: Block) -> Vector:
    return np.asarray(_trials(block) > 0)


def _effective(correlation: float, block: Block) -> Vector:
    trials = _trials(block)
    return np.asarray(trials / (1 + np.maximum(trials - 1, 0) * correlation))


def _totals(correlation: float, block: Block) -> tuple[float, float, int]:
    trials = _effective(correlation, block)
    return float(block[WEIGHT] @ trials), float(block[WEIGHT] @ (trials > 0)), int(np.sum(trials == 0))


def _as_proportions(correlation: float, mean_total: float, mean_weight: float, block: Block) -> Block:
    trials, effective = _trials(block), _effective(correlation, block)
    return {
        Y: block[SUCCESSES] / trials if SUCCESSES in block else block[Y],
        TRIALS: effective,
        ALL_TRIALS: block[WEIGHT] * trials,
        WEIGHT: block[WEIGHT] * effective / mean_total,
        AVERAGING: block[WEIGHT] / mean_weight,
    }


@dataclass(frozen=True)
class Training:
    data: Dataset
    target: Role
    schema: Schema
    """The covariates that new data must have."""
    order: Sequence[str]
    """Every column that was offered, for new data without names."""
    imputer: Imputer | None = None
    missing: str = "raise"
    table: object = None
    """A model that was fitted inside another call has no table but its own covariates."""
    index: pd.Index | None = None
    trials: Trials | None = None

    @property
    def later(self) -> LaterColumns:
        return LaterColumns(self.data.n_input, self.table, self.index)

    @property
    def classes(self) -> list[Label]:
        """In the model's own order. For an ordered category `classes_` may have another."""
        return list(self.data.levels.get(self.target, ()))

    @property
    def title(self) -> str:
        titles = self.data.titles
        if SUCCESSES in titles:
            return f"the share of {titles[SUCCESSES]}"
        return titles.get(self.target, self.target.name)

    @cached_property
    def unequal_weights(self) -> bool:
        data, role = self.data, AVERAGING if self.trials else WEIGHT
        return data.weighted and data.rows.sum(lambda block: float(np.abs(block[role] - 1).max())) > 1e-9

    def rows_with(self, numbers: Given, labels: Given) -> Rows:
        """The rows that were fitted, with further columns of the same input."""
        if self.trials is None or self.data.in_memory:
            return self.later.rows(self.data, self.imputer, numbers, labels)
        as_read = self.trials.as_read if self.imputer is None else self.imputer.apply(self.trials.as_read)
        return self.trials.like(self.later.rows(as_read, self.imputer, numbers, labels))

    def imputed(self, imputer: Imputer | None) -> "Training":
        return self if imputer is None else replace(self, data=imputer.apply(self.data), imputer=imputer)

    def read_new(self, X: TableLike | None, design: Design, owner: str) -> Dataset:
        """New rows, or the training rows for None."""
        if X is None:
            return self.data
        missing = "impute" if self.imputer else self.missing
        data = read_like(X, self.schema, order=self.order, missing=missing, owner=owner)
        check_unseen(data, design)
        if data.n < data.n_input:
            rows = counted(data.n_input - data.n, "row of X has", "rows of X have")
            warn(
                "new_rows_missing",
                f"{rows} missing values, and will get no result.",
                n_rows=data.n_input - data.n,
            )
        return data if self.imputer is None else self.imputer.apply(data)


def check_unseen(data: Dataset, design: Design) -> None:
    for name, levels in data.unseen.items():
        known = {spelling(x): x for x in data.schema.levels[name] if isinstance(x, str)}
        if twin := next((x for x in levels if isinstance(x, str) and spelling(x) in known), None):
            raise InputError(
                f"Column {name!r} of X has the level {twin!r}, where the fit has {known[spelling(twin)]!r}. "
                "Spell it as the training rows do."
            )
        _check_levels(name, levels, design)
    for term in design.absorbed:
        if count := data.rows.sum(term.n_unknown):
            raise InputError(
                f"{counted(count, 'row of X has', 'rows of X have')} a level of {term.label} that the fit "
                "did not see, and a fixed effect has no value there. Leave out those rows."
            )


def _check_levels(name: str, levels: Sequence[Label], design: Design) -> None:
    users = [term for term in design.terms if name in term.sources]
    found = f"Column {name!r} of X has the {named('level', levels)}, which the fit did not see"
    if any(isinstance(term, FixedEffect | FormulaColumns) for term in users):
        raise InputError(
            f"{found}, and a fixed effect has no value there. Use re({name}) to predict new levels."
        )
    if any(isinstance(term, Varying) and name in term.by.variable.sources for term in users):
        raise InputError(f"{found}, so by={name} has no smooth for it. Leave out those rows.")
    if not all(isinstance(term, RandomEffect) for term in users):
        warn(
            "new_level",
            f"{found}. In the kernel a new level is placed at the average of those that it did see, and its "
            "intervals allow for how far they differ.",
            column=name,
        )
