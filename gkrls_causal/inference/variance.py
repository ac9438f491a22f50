"""The variance rules that serve every design. Each takes an `Influence`, and gives a `Solution`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, Rows
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import merged, note
from gkrls_causal.inference.influence import Clustering, Influence, PseudoEvents, squares
from gkrls_causal.inference.jackknife import jackknife
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.working_model import WorkingModel

PSEUDO_EVENTS = note(
    "Intervals", "pseudo_events", "They allow for a few more events in each arm than were seen."
)


def solve(
    rows: Rows,
    score: Callable[[Block], LinearScore],
    clusters: Clustering,
    reported: Matrix | None = None,
    tested: Matrix | None = None,
) -> Solution:
    """The root of a score, or its `reported` combinations, with their covariance."""
    return variance(Influence.of(rows, score, clusters, reported, tested))


def variance(influence: Influence) -> Solution:
    """The rule that `vcov` chose."""
    clusters = influence.clusters
    return (clusters.rule or (small_sample if clusters.corrects else sandwich))(influence)


def sandwich(influence: Influence) -> Solution:
    """DoubleML's, with the factor G / (G - 1) for G clusters."""
    df = influence.clusters.df
    found = Solution(influence.estimates, influence.sandwich(), np.full(len(influence.reported), df), df)
    return _with_imbalance(influence, found)


def small_sample(influence: Influence) -> Solution:
    """The sandwich, or where few rows or clusters count, the jackknife with effective degrees of freedom."""
    rows, root, clusters, reported = influence.rows, influence.root, influence.clusters, influence.reported
    if clusters.strata:
        return stratified(influence)
    covariance, df, test_df = clusters.meat(rows, root.influence), np.array(clusters.df), clusters.df
    models = [WorkingModel.fit(rows, root, role) for role in clusters.roles or [None]]
    effective = np.min([model.df(rows, reported) for model in models], axis=0)
    always, method, findings = clusters.small_sample == "always", "sandwich", []
    few = effective.min() < thresholds.MANY_DF and (clusters.roles or _kish(influence) < thresholds.MANY_ROWS)
    if always or few:
        df, unit = effective, "clusters" if clusters.roles else "rows"
        careful = clusters.combined(rows, root.influence, [jackknife(rows, model) for model in models])
        matters = careful.diagonal() > thresholds.MATERIAL_LEVERAGE * covariance.diagonal()
        if clusters.roles or always or matters.any():
            covariance, method, kind = careful, "jackknife", "CR3" if clusters.roles else "HC3"
            findings.append(
                note("Intervals", "jackknife", f"The variance is the jackknife's ({kind}).", kind=kind)
            )
        findings.append(note("Intervals", "effective_df", f"Degrees of freedom count the effective {unit}."))
        if influence.tested is not None and len(influence.tested):
            test_df = min(model.test_df(rows, influence.tested) for model in models)
    covariance = covariance / (1 - clusters.shrinkage)
    if clusters.pseudo_events:
        covariance = covariance + _of_pseudo_events(rows, root, clusters.pseudo_events)
        findings.append(PSEUDO_EVENTS)
    covariance, df = reported @ covariance @ reported.T, np.broadcast_to(df, len(reported))
    found = Solution(influence.estimates, covariance, df, test_df, tuple(findings), method)
    return _with_imbalance(influence, found)


def stratified(influence: Influence) -> Solution:
    """The design's variance and degrees of freedom, unless a small part of its units carries the estimate.

    The variance is then raised by as much as the jackknife would raise it without strata, and the degrees
    of freedom are cut to the effective units' share of them.
    """
    rows, root, clusters, reported = influence.rows, influence.root, influence.clusters, influence.reported
    covariance, df, test_df = influence.sandwich(), np.full(len(reported), clusters.df), clusters.df
    model = WorkingModel.fit(rows, root, clusters.roles[0] if clusters.roles else None)
    effective, method, findings = model.df(rows, reported), "sandwich", []
    few = effective.min() < min(thresholds.MANY_DF, thresholds.EFFECTIVE_SHARE * model.n_units)
    if few or clusters.small_sample == "always":
        plain = replace(clusters, strata=None).meat(rows, influence.parts).diagonal()
        careful = np.diag(reported @ jackknife(rows, model) @ reported.T)
        raised = np.sqrt(np.divide(careful, plain, out=np.ones(len(plain)), where=plain > 0).clip(1))
        covariance, share = covariance * np.outer(raised, raised), clusters.df / (model.n_units - 1)
        df, method = np.clip(effective * share, 1, clusters.df), "jackknife"
        if influence.tested is not None and len(influence.tested):
            test_df = float(np.clip(model.test_df(rows, influence.tested) * share, 1, clusters.df))
        findings.append(
            note("Intervals", "effective_df", "They allow for leverage, and for few effective units.")
        )
    covariance = covariance / (1 - clusters.shrinkage)
    if clusters.pseudo_events:
        covariance += reported @ _of_pseudo_events(rows, root, clusters.pseudo_events) @ reported.T
        findings.append(PSEUDO_EVENTS)
    found = Solution(influence.estimates, covariance, df, test_df, tuple(findings), method)
    return _with_imbalance(influence, found)


def _with_imbalance(influence: Influence, solution: Solution) -> Solution:
    """Add the variance of the bias that the weights could not remove, if the score has any."""
    rows, root = influence.rows, influence.root
    if (score := root.score(rows.take(np.zeros(1, int)))).imbalance is None:
        return solution
    return widened(solution, rows.sum(root.biases) @ influence.reported.T, "imbalance", score.unseen)


def widened(solution: Solution, biases: Matrix, code: str, cause: str) -> Solution:
    """Each row of `biases` is one standard deviation of an independent source of it."""
    added = squares(biases)
    covariance = solution.covariance + added
    share = np.max(added.diagonal() / np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    message = f"They allow for {cause}, which is {share:.0%} of the variance."
    said = note("Intervals", code, message, share=share) if share >= 0.005 else None
    return replace(solution, covariance=covariance, findings=merged(solution.findings, [said]))


def effective_count(sizes: Vector, clusters: Indices | None = None) -> float:
    """(sum s)^2 / sum s^2, after adding up within any clusters: how many equal terms would be as steady.

    Of weights it is Kish's effective sample size. Of the variances of a sum's terms it is Satterthwaite's
    degrees of freedom.
    """
    sizes = sizes if clusters is None else np.bincount(clusters, sizes)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def _kish(influence: Influence) -> float:
    loadings = influence.loadings

    def sums(block: Block) -> tuple[Vector, Vector]:
        sizes = np.abs(loadings(block))
        return sizes.sum(axis=0), np.sum(sizes**2, axis=0)

    total, square = influence.rows.sum(sums)
    return float(np.min(total[square > 0] ** 2 / square[square > 0], initial=np.inf))


def _of_pseudo_events(rows: Rows, root: Root, pseudo: PseudoEvents) -> Matrix:
    """The events are spread over an arm's rows by leverage, so that each group or term gets as many."""
    is_instrumented = root.score(rows.take(np.zeros(1, int))).full_slope is not None
    # Otherwise the weaker the instrument, the more events there would be.
    spread = Root.find(rows, lambda block: root.score(block).reduced) if is_instrumented else root

    def added(block: Block) -> Matrix:
        events = np.abs(spread.leverage(block, of_outcome=True)) * pseudo.squares[block[pseudo.arm], None]
        return squares(root.loadings(block) * np.sqrt(events))

    return rows.sum(added)
