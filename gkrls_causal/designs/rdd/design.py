"""The effect at a cutoff: a jump in the outcome less what the covariates predict, over that in the treatment.

Noack, Olma and Rothe (2024) show that subtracting any cross-fitted function of the covariates leaves the jump
as it is, and that the best is eta(X) = (E[y | X, just below] + E[y | X, just above]) / 2. Here eta is also
multiplied by its own local slope, as the one covariate of Calonico, Cattaneo, Farrell and Titiunik (2019), so
that a poor learner costs next to nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.checks.counts import check_arms, check_split
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.diagnostics import warn_of_dominance
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter, Nuisance, with_covariates
from gkrls_causal.crossfit.scores import Prediction, Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.iv.reduced import AndersonRubin, ReducedForm
from gkrls_causal.designs.iv.scores import ROBUST, WIDENED, is_moderate, strength_note
from gkrls_causal.designs.rdd.bandwidths import Sides
from gkrls_causal.designs.rdd.bunching import density_jump
from gkrls_causal.designs.rdd.jump import INTERCEPTS, SCORE, Jump, Window
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note, warn
from gkrls_causal.inference.influence import Clustering, Influence, VarianceRule
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import Solution, p_in_words, wald_p_value
from gkrls_causal.inference.variance import variance
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.treatment import Arms, D
from gkrls_causal.learners.base import Learner, Predictor
from gkrls_causal.learners.kernel import learns_kernel

SIDE, _SCALED = Role("the side of the cutoff"), Role("distance from the cutoff")
NAMES = {Y: "outcome", D: "treatment"}
_MEANS = {role: Role(f"{name} at the cutoff") for role, name in NAMES.items()}
_NO_JUMP = 1e-9

Slopes: TypeAlias = Mapping[Role, float]
"""For the outcome and the treatment, the multiple of eta to subtract."""


@dataclass(frozen=True)
class _AtCutoff:
    """The mean of `target` given the covariates, just below the cutoff and just above it."""

    target: Role
    learner: Learner
    arms: Arms
    cutoff: float
    reach: float

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {NAMES[self.target]: self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        data, kernel = check_split(split, self.arms, ()).data, self.learner.kernel
        names: list[str] = []
        # A gkrls model that fixes its terms or its landmarks has no place for the score.
        is_open = kernel is None or (learns_kernel(self.learner) and kernel.landmarks is None)
        if is_open and data.schema.names:
            data = data.assign(lambda x: {_SCALED: np.clip((x[SCORE] - self.cutoff) / self.reach, -1, 1)})
            data = replace(data, titles={**data.titles, _SCALED: data.titles[SCORE]})
            data, names = with_covariates(data, [_SCALED])
        means = ArmMeans(self.target, self.learner)
        models = means.models(replace(study, arms=self.arms), replace(split, data=data))
        moved = {fold: [partial(_at_zero, x, names) for x in each] for fold, each in models.items()}
        return CrossFitter(self.learner).predict(split, moved, _MEANS[self.target], 2)


def _at_zero(model: Predictor, names: Sequence[str], block: Block) -> Matrix:
    return model(block | dict.fromkeys(names, np.zeros(len(block[SCORE]))))


def _eta(role: Role, block: Block) -> Vector:
    return np.asarray(block[_MEANS[role]].mean(axis=1))


def _combined(slopes: Slopes, mix: Mapping[Role, float], block: Block) -> Vector:
    """A combination of the outcome and the treatment, each less its slope times its eta."""
    adjusted = (
        size * (block[x] - (slopes[x] * _eta(x, block) if slopes.get(x) else 0)) for x, size in mix.items()
    )
    return np.asarray(sum(adjusted), float)


@dataclass(frozen=True)
class Discontinuity(Scores):
    """`effect` is the jump that estimates it. In a fuzzy design, `form` has the jumps in y and in d."""

    effect: Jump
    slopes: Slopes
    clusters: Clustering
    form: ReducedForm | None = None

    @classmethod
    def of(cls, rows: Rows, window: Window, slopes: Slopes, clusters: Clustering, is_corrected: bool) -> Self:
        """A ratio r = jump(y) / jump(d) errs to first order as jump(y - r d) / jump(d) does."""
        jump = partial(Jump.of, rows, window, is_corrected=is_corrected)
        if D not in (block := rows.collect()):
            return cls(jump(partial(_combined, slopes, {Y: 1})), slopes, clusters)
        on_y, on_d = (_estimate(rows, window, slopes, x) for x in (Y, D))
        if abs(on_d) <= _NO_JUMP * np.ptp(block[D]):
            raise InputError("d does not jump at the cutoff at all, so its effect is unknown. Check cutoff=.")

        def solved(mix: Mapping[Role, float]) -> Solution:
            own = clusters if Y in mix else replace(clusters, pseudo_events=None)
            return variance(jump(partial(_combined, slopes, mix)).influence(rows, own))

        # The variance is quadratic in the combination, so three give them all.
        unit = float(np.std(block[Y]) / np.std(block[D]))
        y, d, both = solved({Y: 1}), solved({D: unit}), solved({Y: 1, D: unit})
        shared = (both.covariance - y.covariance - d.covariance) / 2
        covariances = np.array([[y.covariance, shared], [shared, d.covariance]])
        form = ReducedForm(
            np.column_stack([y.values, d.values]), covariances, np.zeros(1), np.array([unit]), np.eye(1),
            float(min(np.min(y.df), np.min(d.df))), (replace(d, findings=()),),
        )  # fmt: skip
        linearised = partial(_linearised, slopes, on_y / on_d, on_d)
        return cls(jump(linearised, loading=1 / on_d), slopes, clusters, form)

    def adjusted(self, role: Role, block: Block) -> Vector:
        return _combined(self.slopes, {role: 1}, block)

    def score(self, block: Block) -> LinearScore:
        return self.effect.score(block)

    def predictions(self, block: Block) -> dict[str, Prediction]:
        near = self.effect.window.near(block)
        return {
            NAMES[x]: Prediction(
                np.where(block[SIDE], block[means][:, 1], block[means][:, 0]), block[x], near
            )
            for x, means in _MEANS.items()
            if means in block
        }

    def solve(self, influence: Influence) -> Solution:
        return variance(replace(influence, clusters=self.clusters))


def _estimate(rows: Rows, window: Window, slopes: Slopes, role: Role) -> float:
    jump = Jump.of(rows, window, partial(_combined, slopes, {role: 1}))
    return float(jump.influence(rows, Clustering()).estimates[0])


def _linearised(slopes: Slopes, ratio: float, on_d: float, block: Block) -> Vector:
    return np.asarray(_combined(slopes, {Y: 1 / on_d, D: -ratio / on_d}, block) + ratio * block[SIDE])


def strength(fits: Sequence[Discontinuity]) -> float:
    """The first stage's F, with its bias counted as noise."""
    return float(np.median([x.form.strengths()[0] if x.form else np.inf for x in fits]))


def robust_tests(fits: Sequence[Discontinuity], found: Solution) -> list[AndersonRubin]:
    """That y - effect * d does not jump, allowing for the bias in that jump (Noack and Rothe 2024)."""
    estimate, error = found.values[0], found.covariance[0, 0] ** 0.5
    return [AndersonRubin(x.form, 0, estimate, error, x.form.df) for x in fits if x.form]


@dataclass(frozen=True)
class RegressionDiscontinuity(CausalDesign[Discontinuity]):
    cutoff: float
    sides: Sides
    arms: Arms
    bandwidth: float | None
    pilot: float | None
    """Both are the user's, if given."""
    fitted: Sequence[_AtCutoff]
    density: Solution | None
    is_corrected: bool = False

    @classmethod
    def plan(
        cls,
        for_y: Learner,
        for_d: Learner | None,
        cutoff: float,
        bandwidth: float | None,
        pilot: float | None,
        study: Study,
    ) -> Self:
        data, block = study.data, study.data.rows.collect()
        sides = Sides.of(block[SCORE] - cutoff, block[WEIGHT], [block[x] for x in study.clusters.roles])
        arms = Arms(
            data.titles[SIDE], (False, True), tuple(len(x.rows) for x in sides.both), SIDE, of_instrument=True
        )
        check_arms(data, arms, study.clusters.roles, 2, whole_clusters=False)
        learners = {Y: for_y.for_target(study.outcome.is_binary)}
        # Under full compliance the covariates have nothing to add.
        if D in block and any(np.ptp(block[D][x.rows]) for x in sides.both):
            is_binary = study.profile(D).is_binary
            learners[D] = for_d.for_target(is_binary) if for_d else for_y.for_mean(is_binary)
        fitted = [_AtCutoff(*each, arms, cutoff, sides.reach) for each in learners.items()]
        if bandwidth is not None:
            checked_bandwidths(sides, bandwidth, pilot or max(bandwidth, sides.least(2)))
        return cls(cutoff, sides, arms, bandwidth, pilot, fitted, density_jump(study, sides, cutoff))

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return self.fitted

    @property
    def reported(self) -> Matrix:
        return INTERCEPTS

    def scores(self, study: Study, split: Split) -> Discontinuity:
        rows, block = split.data.rows, split.data.rows.collect()
        slopes = {x.target: self._slope(x.target, block) for x in self.fitted if split.data.schema.names}
        window = self._window(rows, slopes)
        if jumping := [x for x in slopes if slopes[x] and self._covariates_jump(study, rows, window, x)]:
            warn(
                "covariates_jump",
                f"What the covariates predict of the {NAMES[jumping[0]]} jumps at the cutoff, so they are "
                "not adjusted for. Either some were measured after the treatment and should leave X, or "
                "people sorted themselves around the cutoff, which biases any estimate. See "
                "covariate_placebos().",
            )
            slopes = {}
            window = self._window(rows, slopes)
        near = split.data.where(window.near)
        if not np.ptp(near.rows.collect()[Y]):
            raise InputError(
                f"y has the same value in all {near.n:,} rows within {window.bandwidth:.3g} of the cutoff, "
                "so there is no effect to estimate."
            )
        clusters = study.clusters.for_parts(count_events(near, Y, self.arms).overall)
        return Discontinuity.of(rows, window, slopes, clusters, self.is_corrected)

    def _slope(self, role: Role, block: Block) -> float:
        (_, target, weight), (_, eta, _) = map(self.sides.residuals, (block[role], _eta(role, block)))
        slope = np.abs(weight) @ (eta * target) / (np.abs(weight) @ eta**2) if eta.any() else 0.0
        return float(np.clip(slope, 0, thresholds.STEEPEST_ADJUSTMENT))

    def _window(self, rows: Rows, slopes: Slopes) -> Window:
        """In a fuzzy design it suits y - effect * d, unless that effect is too uncertain to rely on."""
        block = rows.collect()
        if self.bandwidth and self.pilot:
            return Window.of(self.sides, self.cutoff, self.bandwidth, self.pilot)
        chosen, pilot = self.sides.bandwidths(_combined(slopes, {Y: 1}, block))
        if D in block:
            window = Window.of(self.sides, self.cutoff, chosen, pilot)
            first = Discontinuity.of(rows, window, slopes, Clustering().plain, is_corrected=False)
            if strength([first]) >= thresholds.STRONG_F:
                chosen, pilot = self.sides.bandwidths(first.effect.values(block))
        chosen = self.bandwidth or chosen
        return Window.of(self.sides, self.cutoff, chosen, max(chosen, pilot))

    def _covariates_jump(self, study: Study, rows: Rows, window: Window, role: Role) -> bool:
        found = variance(
            Jump.of(rows, window, partial(_eta, role)).influence(rows, study.clusters.for_parts(None))
        )
        return _p_value(found) < thresholds.JUMP_BY_CHANCE

    def variance(self, study: Study, split: Split, scores: Discontinuity) -> VarianceRule:
        return scores.solve

    def diagnose(self, study: Study, first: Repeat[Discontinuity]) -> None:
        """A poor learner does no harm, so only rows and clusters that dominate are warned of."""
        warn_of_dominance(study, first)

    def report(self, study: Study, repeats: Sequence[Repeat[Discontinuity]]) -> Report:
        titles, fits = study.data.titles, [x.scores for x in repeats]
        where = f"{titles[SCORE]} = {self.cutoff:.10g}"
        term, estimand = titles[SIDE], f"The jump at {where}: the mean just above, less that just below."
        findings = [*self._on_window(fits), self._on_bunching(titles[SCORE])]
        if fits[0].form:
            term, estimand = (
                titles[D],
                f"The effect of {titles[D]} at {where}, among those whom the cutoff moves.",
            )
            findings.append(said := strength_note([term], np.array([strength(fits)])))
            if (f := strength(fits)) < thresholds.STRONG_F:
                message = (
                    f"The jump in {term} is weak. {said.message} Under {thresholds.STRONG_F}, the estimate "
                    "can be biased. The interval is Anderson and Rubin's, which allows for that. The F also "
                    "counts the lines' possible bias, so it is small if the treatment follows a steep ramp."
                )
                warn("weak_instrument", message, terms=[term], f=[f])
                findings.append(ROBUST)
            elif is_moderate(study, f):
                findings.append(WIDENED)
        kind = "Bias-corrected regression" if self.is_corrected else "Regression"
        return Report(f"{kind} discontinuity in {study.outcome_name}", [term], estimand, findings)

    def _on_window(self, fits: Sequence[Discontinuity]) -> list[Finding | None]:
        h, b = median_bandwidths(fits)
        below, above = (int(np.searchsorted(x.distance, h)) for x in self.sides.both)
        n_tied = int(np.count_nonzero(self.sides.both[1].distance == 0))
        method = f"Local lines with a triangular kernel and bandwidth {h:.4g}, and {b:.4g} for their bias."
        rows = f"{below:,} below the cutoff and {above:,} above it are within the bandwidth."
        rows += f" The {n_tied:,} at the cutoff count as above it." if n_tied > 1 else ""
        coarse = "The score has few values near the cutoff, so the lines are extrapolated to it."
        return [
            note("Method", "bandwidth", method, bandwidth=h, pilot_bandwidth=b),
            note("Rows", "near_cutoff", rows, below=below, above=above, tied=n_tied),
            caveat("Method", "discrete_score", coarse) if fits[0].effect.window.has_few_values else None,
        ]

    def _on_bunching(self, title: str) -> Finding | None:
        if self.density is None:
            return None
        p = _p_value(self.density)
        said = f"The test that the density of {title} does not jump: {p_in_words(p)}."
        if p < thresholds.JUMP_BY_CHANCE:
            side = "above" if self.density.values[0] > 0 else "below"
            message = (
                f"Rows bunch just {side} the cutoff. If people chose their side, the estimate is biased."
            )
            warn("bunching", f"{message} See bunching().", p=p)
        return note("Result", "density_test", said, p=p)


def _p_value(found: Solution) -> float:
    return wald_p_value(found.values, found.covariance, float(np.min(found.df)))


def median_bandwidths(fits: Sequence[Discontinuity]) -> tuple[float, float]:
    h, b = np.median([(x.effect.window.bandwidth, x.effect.window.pilot) for x in fits], axis=0)
    return float(h), float(b)


def checked_bandwidths(sides: Sides, bandwidth: float, pilot: float) -> tuple[float, float]:
    if pilot < bandwidth:
        raise InputError(
            f"pilot_bandwidth={pilot:g} is under bandwidth={bandwidth:g}. It must be at least as wide."
        )
    for name, given, order in (("bandwidth", bandwidth, 1), ("pilot_bandwidth", pilot, 2)):
        n_rows = min(np.searchsorted(x.distance, given) for x in sides.both)
        if sides.n_values(given) <= order or n_rows < thresholds.FEW:
            raise InputError(
                f"A {name} of {given:g} leaves one side of the cutoff too few rows or values of the score: "
                f"{n_rows} and {sides.n_values(given)}. From {sides.least(order):.3g} there are enough."
            )
    return bandwidth, pilot
