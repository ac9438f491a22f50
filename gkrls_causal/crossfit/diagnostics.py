"""What can be seen to be wrong once the nuisances are cross-fitted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import FOLD, ROW, WEIGHT, Block, Role, Rows
from gkrls_causal.crossfit.checks.copies import COPIES
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.wild import shared_cluster

_LONG_TAIL = " If the outcome has a long tail, consider its logarithm."


def warn_of_poor_nuisances(study: Study, repeat: Repeat[Scores]) -> None:
    """Compare each nuisance's held-out error with that of the training rows' mean."""
    split, scores = repeat.split, repeat.scores
    if study.is_blocked:
        # No model can bias a randomised comparison.
        return
    means = _training_means(split, scores)
    if any(finding.code == "known_propensity" for finding in split.findings):
        means = {name: x for name, x in means.items() if not name.startswith("propensity")}
    if not means:
        return

    def score(block: Block) -> LinearScore:
        found, columns = scores.predictions(block), []
        for name, by_fold in means.items():
            value, target, seen = found[name]
            own, plain = ((target - guess) ** 2 * seen for guess in (value, by_fold[block[FOLD]]))
            columns += [own - plain, plain]
        return LinearScore(-1.0, np.column_stack(columns))

    values, covariance = solve(split.data.rows, score, study.clusters.plain)
    errors, worse = np.sqrt(covariance.diagonal()[::2]), {}
    for name, (excess, plain), error in zip(means, values.reshape(-1, 2), errors, strict=True):
        ratio = 1 + excess / plain if plain > 0 else 1.0
        if ratio > thresholds.FAR_WORSE_THAN_CONSTANT or (
            ratio > thresholds.WORSE_THAN_CONSTANT and excess > thresholds.SIGNIFICANTLY_WORSE * error
        ):
            worse[name] = ratio
    if worse:
        of_arms = study.arms and any(not name.startswith("outcome") for name in worse)
        known = " If the treatment was randomised, give dml_ate or rlearner its known chance as propensity=."
        if study.instruments:
            of_arms = any(name.startswith(("propensity", "instrument")) for name in worse) and study.arms
            known = " If the instrument was randomised, give dml_late its known chance as propensity=."
        listed = (f"{name!r} ({ratio:.3g} times the squared error)" for name, ratio in worse.items())
        warn(
            "poor_nuisance",
            f"Held-out rows are predicted worse than by a constant for {' and '.join(listed)}. The learner "
            "overfits or extrapolates, which adds noise and can bias the estimate. See fit_scores(), and "
            "look for wild values and undeclared clusters, or use a smoother learner."
            + (known if of_arms else ""),
            ratios=worse,
        )


def _training_means(split: Split, scores: Scores) -> dict[str, Vector]:
    """For each nuisance that has enough rows to be judged, its target's mean in each fold's training rows."""
    n_folds = split.n_folds

    def totals(block: Block) -> dict[str, Matrix]:
        w, found = block[WEIGHT], {}
        for name, (_, target, seen) in scores.predictions(block).items():
            terms = (w > 0, w, w * target)
            found[name] = np.array([np.bincount(block[FOLD], x * seen, n_folds) for x in terms])
        return found

    training = np.zeros((n_folds, n_folds))
    for fold in split.held_out:
        training[fold, split.training(fold)] = 1
    return {
        name: training @ sums / np.maximum(training @ weights, 1e-300)
        for name, (counts, weights, sums) in split.data.rows.sum(totals).items()
        if counts.sum() >= thresholds.ROWS_TO_JUDGE_A_NUISANCE
    }


def warn_of_dominance(study: Study, repeat: Repeat[Scores], is_curve: bool = False) -> None:
    """Name the rows that carry most of an estimate's variance or leverage, and say if a few clusters do."""
    rows, solution = repeat.split.data.rows, repeat.solution
    influence = repeat.influence
    # The ends of a curve always rest on few rows, and their intervals show it, so its middle point is judged.
    worst = 0.5 if is_curve else 1.0
    df = float(np.quantile(solution.df, 1 - worst, method="lower"))
    if (
        study.clusters.roles
        and df < thresholds.DOMINATED_DF
        and min(study.clusters.counts) > 2 * thresholds.DOMINATED_DF
    ):
        combination = influence.reported[np.argmin(np.abs(solution.df - df))]
        name, sentences = influential_cluster(study, repeat, combination)
        warn(
            "dominant_clusters",
            f"A few large or unusual clusters decide the estimate: the {min(study.clusters.counts):,} "
            f"clusters leave {df:.1f} degrees of freedom. The interval is widened for that. {sentences}",
            private=[name],
            df=df,
        )
    if rows.n < thresholds.ROWS_TO_JUDGE_DOMINANCE:
        return
    measures: dict[str, tuple[Callable[[Block], Matrix], Vector]] = {
        "variance": (partial(_squares, influence.parts), solution.covariance.diagonal()),
        "leverage": (influence.root.leverage, np.zeros(1)),
        # A heavy row whose residual happens to be small hides its noise from the standard error.
        "variance if all rows are as noisy": (partial(_squares, influence.loadings), np.zeros(1)),
    }
    for what, (measure, least) in measures.items():
        if found := _dominant(rows, measure, least, worst):
            positions, share = found
            cluster = shared_cluster(
                repeat.split.data, positions, () if study.copies else study.clusters.roles
            )
            warn(
                "dominant_rows",
                f"Row{'s' if len(positions) > 1 else ''} {listing(positions)} of {study.data.n_input:,}, "
                f"counted from 0{cluster}, carr{'y' if len(positions) > 1 else 'ies'} {share:.0%} of the "
                f"estimate's {what}, so the result rests on very little. Look there for a wild value, a "
                "large weight, or a treatment that was very unlikely, and see whether the result stands "
                "without."
                + (_LONG_TAIL if study.outcome.is_nonnegative and not study.outcome.is_binary else ""),
                private=[cluster.strip()],
                rows=positions,
                share=share,
            )
            return


def _squares(parts: Callable[[Block], Matrix], block: Block) -> Matrix:
    return np.asarray(parts(block) ** 2)


def _dominant(
    rows: Rows, measure: Callable[[Block], Matrix], least: Vector, worst: float
) -> tuple[Indices, float] | None:
    """The rows that hold too much of some column's total, or of `least` if that is more, and their share.

    The column is the one at the quantile `worst` of how far they exceed their limit.
    """
    count = len(thresholds.DOMINANT_SHARES)

    def largest(block: Block) -> tuple[Vector, list[Matrix], list[Matrix]]:
        # With instruments a leverage can be negative.
        values = np.abs(measure(block))
        top = np.argsort(-values, axis=0, kind="stable")[:count]
        return values.sum(axis=0), [np.take_along_axis(values, top, axis=0)], [block[ROW][top]]

    totals, values, positions = rows.sum(largest)
    top = np.argsort(-np.vstack(values), axis=0, kind="stable")[:count]
    shares = np.take_along_axis(np.vstack(values), top, axis=0) / np.maximum(
        np.maximum(totals, least), 1e-300
    )
    excess = np.cumsum(shares, axis=0) - np.array(thresholds.DOMINANT_SHARES)[:, None]
    term = np.argsort(excess.max(axis=0))[int(worst * (excess.shape[1] - 1))]
    last = excess[:, term].argmax()
    if excess[last, term] <= 0:
        return None
    return np.vstack(positions)[top[: last + 1, term], term], float(shares[: last + 1, term].sum())


def influential_cluster(study: Study, repeat: Repeat[Scores], combination: Vector) -> tuple[str, str]:
    """The name of the cluster whose outcomes move this combination of the root most, and sentences on it."""
    data, found = repeat.split.data, []
    if COPIES in study.clusters.roles:
        return "", "The clusters are the sets of repeated rows."
    root = repeat.influence.root
    for role in study.clusters.roles:
        sums = data.rows.sum(partial(_by_cluster, root, combination, role, len(data.levels[role])))
        shares = sums / sums.sum(axis=1, keepdims=True)
        top = int(shares[0].argmax())
        found.append((shares[:, top], role, top))
    (_, of_rows, of_weight), role, top = max(found, key=lambda each: each[0][0])
    name = f"{data.titles[role]} = {listing([data.levels[role][top]])}"
    named = (
        f"The one that counts most is {name}, with "
        f"{of_rows:.1%} of the rows{f' and {of_weight:.1%} of the weight' if data.weighted else ''}."
    )
    if of_weight < max(thresholds.HEAVY_CLUSTER, 2 / len(data.levels[role])):
        advice = "Few other clusters have a treatment like its own, so see what happens without it."
    elif of_weight > thresholds.RAISED_BY_WEIGHTS * of_rows:
        advice = (
            "So sample_weight is the cause. If the weights describe the population that you mean, this is "
            "all that the data can say of it; otherwise trim them, or leave them out."
        )
    elif data.weighted:
        advice = "To count clusters equally, divide sample_weight by its total in each cluster."
    else:
        advice = "To count clusters equally, pass the inverse of their sizes as sample_weight."
    return name, f"{named} {advice}"


def _by_cluster(root: Root, combination: Vector, role: Role, size: int, block: Block) -> Matrix:
    columns = (np.abs(root.loadings(block) @ combination), None, block[WEIGHT])
    return np.array([np.bincount(block[role], x, size) for x in columns])
