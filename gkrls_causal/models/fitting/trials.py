"""Successes out of trials, read as a proportion whose weight includes the trials."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.families.proportions import TRIALS
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset, Y, described
from gkrls_causal.inputs.options import counted
from gkrls_causal.models.formula.aliases import tokens

SUCCESSES, FAILURES = Role("successes"), Role("failures")

# Proportions are often stored with two decimals.
_ROUNDING = 0.005 + 1e-9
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
                "untyped",
                f"{what} is 0 or 1 in every row, and is read as a proportion: a 1 means that all the row's "
                f"trials succeeded. {_COUNTS_INSTEAD}",
            )

    def data(self) -> Dataset:
        """Rows without trials are left out."""
        total, weight, n_empty = self.as_read.rows.sum(_totals)
        if not total:
            raise InputError("Every row has zero trials, so there is nothing to fit.")
        data, n = self.as_read, self.as_read.n - n_empty
        if n_empty:
            note = f"{counted(n_empty, 'row with no trials was', 'rows with no trials were')} left out."
            data = replace(data.where(_has_trials), notes=(*data.notes, note))
        return data.derive(partial(_as_proportions, total / n, weight / n))

    def like(self, rows: Rows) -> Rows:
        """The same for other columns of the same input."""
        return Trials(replace(self.as_read, rows=rows, origin=None)).data().rows


def _faults(role: Role, block: Block) -> tuple[int, int]:
    x = block[role]
    return int(np.sum(x < 0)), int(np.sum(np.abs(x - np.round(x)) > 1e-6 * np.maximum(x, 1)))


def _trials(block: Block) -> Vector:
    return block[SUCCESSES] + block[FAILURES] if SUCCESSES in block else block[TRIALS]


def _has_trials(block: Block) -> Vector:
    return np.asarray(_trials(block) > 0)


def _totals(block: Block) -> tuple[float, float, int]:
    trials = _trials(block)
    return float(block[WEIGHT] @ trials), float(block[WEIGHT] @ (trials > 0)), int(np.sum(trials == 0))


def _as_proportions(mean_total: float, mean_weight: float, block: Block) -> Block:
    trials = _trials(block)
    return {
        Y: block[SUCCESSES] / trials if SUCCESSES in block else block[Y],
        TRIALS: trials,
        WEIGHT: block[WEIGHT] * trials / mean_total,
        AVERAGING: block[WEIGHT] / mean_weight,
    }
