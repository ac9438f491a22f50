"""Balance tables: what the weights that an estimator implies do to each covariate."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.balance.points import Points, completed, kernel_imbalance
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, merged, note
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.dataset import Dataset, Schema
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.results.levels import in_order, matrix_columns
from gkrls_causal.results.saving import Saveable
from gkrls_causal.results.summary import Summary, footer, format_number
from gkrls_causal.results.table import Column, Table

_STAGES = ["before", "after"]
_NO_VARIANCE = 1e-12


@documented
class BalanceTable(Saveable, Table):
    """A frame with a row for each number and each level of a factor, which prints with a footer.

    A factor of two levels has one row, for the second.

    Attributes
    ----------
    denominator : str
        What the differences were divided by.
    kernel_imbalance : Series
        Before and after: the largest imbalance in any function of norm 1 in the Gaussian kernel's space.
    ess : DataFrame
        Each arm's effective sample size, before and after.
    subject : str
        What the covariates are compared across: "treatment" or "instrument".
    findings : tuple of Finding
        The lines under the table.

    Examples
    --------
    $study
    >>> from gkrls_causal import kbal_weights
    >>> table = kbal_weights(X, d).balance()
    >>> table.loc["x0", ["smd_before", "smd_after"]].abs().round(1).tolist()
    [0.5, 0.0]
    """

    _metadata: ClassVar[list[str]] = ["denominator", "kernel_imbalance", "ess", "subject", "findings"]

    denominator: str
    kernel_imbalance: pd.Series
    ess: pd.DataFrame
    subject: str = "treatment"

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of the findings."""
        return tuple(finding.message for finding in self.findings)

    def __repr__(self) -> str:
        return f"{self.to_string(float_format=_rounded, max_rows=100)}\n\n{footer(self.findings)}"

    def _repr_html_(self) -> str:
        cells = self.map(lambda value: _rounded(value) if isinstance(value, float) else value)
        return Summary("Covariate balance", [cells.reset_index()], self.findings)._repr_html_()


def _rounded(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}"


class _Weighted(NamedTuple):
    """Sums of the covariates about their overall means, with one row for each set of weights."""

    weight: Vector
    squared_weight: Vector
    first: Matrix
    second: Matrix

    @property
    def ess(self) -> Vector:
        return np.asarray(self.weight**2 / self.squared_weight)

    @property
    def mean(self) -> Matrix:
        return np.asarray(self.first / self.weight[:, None])

    @property
    def variance(self) -> Matrix:
        """Over n - 1 when the weights are equal."""
        spread = self.second / self.weight[:, None] - self.mean**2
        return _ratio(spread, (1 - 1 / self.ess)[:, None], 0.0)


def _sums(data: Dataset, points: Points, weights: Callable[[Block], Matrix]) -> _Weighted:
    def summarise(block: Block) -> _Weighted:
        x, w = data.schema.matrix(block) - points.moments.mean, weights(block)
        return _Weighted(w.sum(axis=0), (w**2).sum(axis=0), w.T @ x, w.T @ x**2)

    return data.rows.sum(summarise)


def _ratio(top: Matrix, bottom: Matrix, otherwise: float, floor: Vector | float = 0.0) -> Matrix:
    return np.asarray(np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > floor))


def by_covariate(columns: dict[str, Vector], schema: Schema) -> pd.DataFrame:
    """The rows to show. Of two levels, the first would only mirror the second."""
    codes = {name: in_order(schema, name)[len(levels) == 2 :] for name, levels in schema.levels.items()}
    frame = pd.DataFrame(columns, index=pd.Index(schema.matrix_names(), name="covariate"))
    return frame.iloc[matrix_columns(schema, codes)]


def balance_table(
    data: Dataset,
    arm: Callable[[Block], Indices],
    weight: Callable[[Block], Vector],
    *,
    labels: Sequence[Label],
    control: int = 0,
    target: int | Callable[[Block], Vector] | None = None,
    notes: Sequence[Finding] = (),
    bandwidth: float | None = None,
    keeps_tails: bool = False,
    unit: Role | None = None,
) -> BalanceTable:
    """Each arm against the `control` arm, before and after `weight` multiplies the sampling weights.

    The `target` population is everybody (None), one arm, or everybody tilted by a function of the rows.
    If a `unit` has several rows, which must be in memory, it counts once in the effective sample sizes.
    """
    data, n_arms = completed(data), len(labels)
    points = Points.learn(data, keeps_tails)

    def weights(block: Block) -> Matrix:
        """Columns: each arm before, each arm after, and the target."""
        before = (arm(block)[:, None] == np.arange(n_arms)) * block[WEIGHT][:, None]
        tilt = target(block) if callable(target) else 1.0 if target is None else arm(block) == target
        return np.column_stack([before, before * weight(block)[:, None], tilt * block[WEIGHT]])

    sums = _sums(data, points, weights)
    mean, variance = sums.mean, sums.variance
    floor = np.where(points.moments.varies, _NO_VARIANCE * points.moments.sd**2, np.inf)
    if target is None or callable(target):
        denominator, spread = "the arms' pooled SD before weighting", variance[:n_arms].mean(axis=0)
    else:
        denominator, spread = f"the SD in arm {labels[target]} before weighting", variance[target]
    if (points.moments.varies & (spread <= floor)).any():
        denominator += " (where that is zero, the SD over all rows)"
    sd = np.sqrt(np.where(spread > floor, spread, points.moments.sd**2)) * points.moments.varies

    def against_control(code: int) -> pd.DataFrame:
        pairs = {"before": (code, control), "after": (n_arms + code, n_arms + control)}
        means = {"target": -1, "treated": n_arms + code, "control": n_arms + control}
        columns = {f"mean_{name}": points.moments.mean + mean[row] for name, row in means.items()}
        columns |= {f"smd_{stage}": _ratio(mean[a] - mean[b], sd, 0.0) for stage, (a, b) in pairs.items()}
        for stage, (a, b) in pairs.items():
            # Negative weights can give a negative variance, which has no ratio.
            top = np.where(variance[a] > -floor, np.maximum(variance[a], 0), np.nan)
            columns[f"variance_ratio_{stage}"] = _ratio(top, variance[b], np.nan, floor)
        columns |= {"mean_treated_before": points.moments.mean + mean[code]}
        columns |= {"mean_control_before": points.moments.mean + mean[control]}
        return by_covariate(columns, data.schema)

    others = [code for code in range(n_arms) if code != control]
    frames = {labels[code]: against_control(code) for code in others}
    frame = pd.concat(frames, names=["arm"]) if n_arms > 2 else frames[labels[others[0]]]

    def contrasts(block: Block) -> Matrix:
        shares = (weights(block) / sums.weight)[:, :-1].reshape(-1, 2, n_arms)
        return np.asarray((shares[:, :, others] - shares[:, :, [control]]).reshape(len(shares), -1))

    imbalance, kernel = kernel_imbalance(data, points, contrasts, bandwidth)
    sizes = sums.ess
    if unit is not None:
        block = data.rows.collect()
        sizes = np.array([effective_count(each, block[unit]) for each in weights(block).T])
    ess = pd.DataFrame(sizes[:-1].reshape(2, n_arms).T, pd.Index(list(labels), name="arm"), _STAGES)
    compared = "each arm" if n_arms > 2 else f"arm {labels[others[0]]}"
    heading = f"smd is the mean of {compared} less that of arm {labels[control]}, divided by {denominator}."
    columns = note("Note", "balance_columns", f"{heading} mean_treated and mean_control are after weighting.")
    worst = imbalance.reshape(2, -1).max(axis=1)
    missed = _off_target(_ratio(mean[n_arms:-1] - mean[-1], sd, 0.0), data.schema)
    return _assemble(frame, denominator, worst, kernel, ess, merged([missed, columns], notes))


def _off_target(gaps: Matrix, schema: Schema) -> Finding | None:
    """Arms that miss the target together agree with one another, so their smd shows nothing amiss."""
    shared = by_covariate({"gap": np.abs(np.clip(0, gaps.min(axis=0), gaps.max(axis=0)))}, schema).gap
    if not shared.max() > thresholds.CALIPER_SDS:
        return None
    name, gap = shared.idxmax(), shared.max()
    message = (
        f"After weighting, every arm is {gap:.2f} SDs or more from the target's mean of {name!r}, which smd "
        "does not show. The estimate relies on a model to carry the effect over to the target."
    )
    return caveat("Result", "off_target", message, column=name, gap=gap)


def correlation_table(
    data: Dataset,
    treatment: Callable[[Block], Vector],
    residual: Callable[[Block], Vector],
    *,
    notes: Sequence[Finding] = (),
    subject: str = "treatment",
) -> BalanceTable:
    """Each covariate's correlation with a continuous treatment, and with its residual."""
    data = completed(data)
    points = Points.learn(data)

    def both(block: Block) -> Matrix:
        return np.column_stack([treatment(block), residual(block)])

    plain = _sums(data, points, lambda block: block[WEIGHT][:, None])
    total = plain.weight[0]
    centre = data.rows.sum(lambda block: block[WEIGHT] @ both(block)) / total
    sd = np.sqrt(data.rows.sum(lambda block: block[WEIGHT] @ (both(block) - centre) ** 2) / total)

    def contrasts(block: Block) -> Matrix:
        return np.asarray(_ratio(both(block) - centre, sd, 0.0) * block[WEIGHT][:, None] / total)

    covariate_sd = np.sqrt(np.maximum(plain.second / total - plain.mean**2, 0)) * points.moments.varies
    before, after = _ratio(_sums(data, points, contrasts).first, covariate_sd, 0.0)
    frame = by_covariate({"correlation_before": before, "correlation_after": after}, data.schema)
    # The estimate is an average of the rows' own slopes, with weights in proportion to the squared residual.
    influence = _sums(data, points, lambda block: (block[WEIGHT] * residual(block) ** 2)[:, None])
    ess = pd.DataFrame([[plain.ess[0], influence.ess[0]]], pd.Index(["all"], name="arm"), _STAGES)
    imbalance, kernel = kernel_imbalance(data, points, contrasts, None)
    heading = (
        f"Correlations are with the {subject} before, and with its residual after. In the effective sample "
        "size after, a row counts in proportion to its squared residual."
    )
    findings = merged([note("Note", "balance_columns", heading)], notes)
    return _assemble(frame, "the product of the two SDs", imbalance, kernel, ess, findings)


def _assemble(
    frame: pd.DataFrame,
    denominator: str,
    imbalance: Vector,
    kernel: Finding,
    ess: pd.DataFrame,
    notes: Sequence[Finding],
) -> BalanceTable:
    table = BalanceTable(frame)
    table.denominator, table.ess = denominator, Table(ess)
    table.kernel_imbalance = Column(imbalance, _STAGES, name="kernel_imbalance")
    before, after = imbalance
    change = f"Kernel imbalance {format_number(before)} before, {format_number(after)} after."
    sizes = "; ".join(f"{arm}: {row.before:,.1f} to {row.after:,.1f}" for arm, row in ess.iterrows())
    sizes = f"Effective sample size by arm, {sizes}." if len(ess) > 1 else f"Effective sample size, {sizes}."
    table.findings = (
        note("Result", "kernel_imbalance", change, before=before, after=after),
        note("Rows", "effective_sample_size", sizes, before=ess.before.tolist(), after=ess.after.tolist()),
        *notes,
        kernel,
    )
    return table
