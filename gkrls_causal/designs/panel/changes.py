"""Learning a function of the covariates under unit effects, from changes within units.

A unit's effect cancels in the difference of two of its rows, which leaves g(x) - g(x'). Any learner can fit
that from both rows' covariates, however few the periods. Regressing demeaned columns on one another would
not do, since the mean of g(x) is not g of the mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, subset
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.arguments import unused_names
from gkrls_causal.inputs.panels import TIME, UNIT
from gkrls_causal.learners.base import Learner
from gkrls_causal.models.formula.layout import lay_out, sources

_CHANGE, _PREDICTED = Role("change"), Role("predicted change")
# Rows are paired at lags of 1, 3, 9 and so on, so that errors cannot pile up along a long panel.
_LAG_FACTOR = 3
# The learner needs only the drift of the covariates. Given every period of a long panel, it would spend
# its sketch on what the units have in common in each one.
_MOST_STAGES = 12
# Past this many, it trains on a pair for each row. More would be sums and differences of those.
_MANY_PAIRS = 50_000


@dataclass(frozen=True)
class Changes:
    """Pairs of a unit's rows. Each has the later row's covariates, and the earlier's where they differ."""

    split: Split
    earlier: Indices
    later: Indices
    partners: dict[str, str]
    """For each covariate that changes, the column that describes the earlier row."""

    @classmethod
    def of(cls, split: Split) -> "Changes":
        data, block = split.data, split.data.rows.collect()
        earlier, later = _pairs(block)
        pairs = subset(block, later) | {ROW: np.arange(len(later))}
        pairs[WEIGHT] = (pairs[WEIGHT] + block[WEIGHT][earlier]) / 2
        schema = data.schema
        partners: dict[str, str] = {}
        for name in schema.names:
            now, before = pairs[name], block[name][earlier]
            if np.array_equal(now, before, equal_nan=True):
                continue
            is_number = name not in schema.levels and name not in data.incomplete
            is_slow = is_number and np.var(now - before) < 2 * thresholds.PERSISTENT_COVARIATE * np.var(now)
            [partners[name]] = unused_names([*schema.names, *partners.values()], [f"{name}_before"])
            pairs[partners[name]] = before - now if is_slow else before
        names = [*schema.names, *partners.values()]
        if TIME in block and len(data.levels[TIME]) > 2:
            # If the covariates drift, the time effects that were taken out have a part of g in them.
            clocks = unused_names(names, ["period", "period_before"])
            n_periods = len(data.levels[TIME])
            stages = block[TIME].astype(int) * min(n_periods, _MOST_STAGES) // n_periods
            values = [stages[rows] * 1.0 for rows in (later, earlier)]
            if np.ptp(values[0] - values[1]) == 0:
                clocks, values = clocks[:1], values[:1]
            pairs |= zip(clocks, values, strict=True)
            names += clocks
        levels = {new: schema.levels[old] for old, new in partners.items() if old in schema.levels}
        dtypes = {new: schema.dtypes[old] for old, new in partners.items() if old in schema.levels}
        levels, dtypes = {**schema.levels, **levels}, {**schema.dtypes, **dtypes}
        schema = replace(schema, names=tuple(names), levels=levels, dtypes=dtypes)
        hidden = (*data.hidden, *(partners[x] for x in data.hidden if x in partners))
        incomplete = (*data.incomplete, *(partners[x] for x in data.incomplete if x in partners))
        paired = replace(
            data,
            rows=MemoryRows(pairs),
            n_input=len(later),
            schema=schema,
            incomplete=incomplete,
            hidden=hidden,
        )
        return cls(replace(split, data=paired), earlier, later, partners)

    def learn(self, learner: Learner, share_tuning: bool | None, values: Vector, of: Role) -> Vector:
        """Each row's out-of-fold part of `values`, up to a constant in each unit. They are `of` a column."""
        self._check(learner)
        data, change = self.split.data, values[self.later] - values[self.earlier]
        if np.ptp(change) == 0:
            return np.zeros(len(values))
        split = replace(
            self.split, data=replace(data, rows=MemoryRows(data.rows.collect() | {_CHANGE: change}))
        )
        training, fitter = split.known_as(of), CrossFitter(learner, share_tuning)
        if len(change) > (most := max(len(values), _MANY_PAIRS)):
            chosen = np.random.default_rng(split.seed).permutation(len(change)) < most
            training = replace(training, data=training.data.where(lambda block: chosen[block[ROW]]))
        split = fitter.predict(split, fitter.by_fold(training, [_CHANGE]), _PREDICTED, 1)
        # The levels whose differences are nearest to the predicted ones.
        size, ends = len(change), np.concatenate([self.later, self.earlier])
        steps = sparse.csr_array(
            (np.repeat([1.0, -1.0], size), (np.tile(np.arange(size), 2), ends)), (size, len(values))
        )
        system = (steps.T @ steps + 1e-9 * sparse.eye_array(len(values))).tocsc()
        return np.asarray(spsolve(system, steps.T @ split.data.rows.collect()[_PREDICTED][:, 0]))

    def _check(self, learner: Learner) -> None:
        if (kernel := learner.kernel) is None:
            return
        terms = lay_out(kernel.formula, kernel.terms, self.split.data.schema.names).terms
        used = {name for term in terms for name in sources(term)}
        for name, partner in self.partners.items():
            if name in used and partner not in used:
                raise InputError(
                    f"The learner's terms name {name!r} but not {partner!r}. dml_panel learns from changes, "
                    "so it needs both rows' covariates. Name both, or use kernel() without names."
                )


def _pairs(block: Block) -> tuple[Indices, Indices]:
    order = np.lexsort((block.get(TIME, block[ROW]), block[UNIT]))
    unit, earlier, later, lag = block[UNIT][order], [], [], 1
    while (same := unit[lag:] == unit[:-lag]).any():
        earlier.append(order[:-lag][same])
        later.append(order[lag:][same])
        lag *= _LAG_FACTOR
    return np.concatenate(earlier), np.concatenate(later)
