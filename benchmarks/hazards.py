"""Simulated studies that each have one hazard of real data. Every unit's effect is 1.

The same covariates confound a binary treatment `d` and a continuous `dose`, with outcomes `y` and `y_dose`.
For the instrumented designs, `taken_up` makes those two the instruments, so that they keep their hazard.
Other functions turn a sample into a panel, a study with drop-out, or censored times.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

COVARIATES = ["a", "b", "c", "e", "f"]
N_ROWS, GROUPED_ROWS = 1000, 300
HORIZON, LAST_VISIT = 3.5, 4.0
DELAY, SPARED = 0.4, 0.25


@dataclass(frozen=True)
class Sample:
    """`options` name the frame's clusters or weights. `effect` is the true one of `d`."""

    frame: pd.DataFrame
    options: dict = field(default_factory=dict)
    effect: float = 1.0
    outcome: Callable | None = None
    """Draws `y` from the baseline and the treatment, if it is not their sum with noise."""
    factor: tuple[str, ...] = ()
    """The columns of a factor that confounds too."""

    @property
    def covariates(self) -> list[str]:
        return [*COVARIATES, *self.factor]

    def changed(self, **columns) -> "Sample":
        return replace(self, frame=self.frame.assign(**columns))


def baseline(frame):
    """It has mean zero, so the mean outcome at a dose is that dose."""
    return frame.a + np.sin(1.5 * frame.b) + 0.5 * frame.c


def index(frame):
    return 0.5 * frame.a + 0.4 * frame.b


def draw(rng, n=N_ROWS, *, noise=None, strength=1.0, share=0.5, covariates=None, unit=None) -> Sample:
    """Treatment is assigned to each `unit`, by default to each row."""
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=COVARIATES).assign(**covariates or {})
    unit = np.arange(n) if unit is None else unit
    frame["d"] = (rng.random(n)[unit] < expit(logit(share) + strength * index(frame))).astype(int)
    frame["dose"] = strength * index(frame) + rng.normal(size=n)[unit]
    rest = baseline(frame) + (rng.normal(size=n) if noise is None else noise)
    return Sample(frame.assign(y=frame.d + rest, y_dose=frame.dose + rest))


def cluster_level(rng, n_clusters):
    """Whole clusters are treated, given two covariates of their own."""
    cluster = np.arange(N_ROWS) % n_clusters
    while True:
        a, b, shock = rng.normal(size=(3, n_clusters))[:, cluster]
        noise = 0.5 * shock + rng.normal(size=N_ROWS)
        sample = draw(rng, noise=noise, covariates={"a": a, "b": b}, unit=cluster)
        # Five folds need five clusters in each arm.
        if sample.frame.groupby("d").size().min() >= 5 * N_ROWS / n_clusters:
            return Sample(sample.frame.assign(cluster=cluster), {"cluster": "cluster"})


def _sharing(rng, **ways):
    """Each way has a covariate, and adds a shock to the treatment's noise and another to the outcome's."""
    n = len(next(iter(ways.values())))

    def shocks():
        return [rng.normal(size=n)[codes] for codes in ways.values()]

    frame = draw(rng, n, covariates=dict(zip("ac", shocks(), strict=False))).frame
    latent = index(frame) + 0.7 * sum(shocks()) + rng.normal(size=n)
    rest, d = baseline(frame) + 0.7 * sum(shocks()) + rng.normal(size=n), (latent > 0).astype(int)
    frame = frame.assign(d=d, dose=latent, y=d + rest, y_dose=latent + rest, **ways)
    return Sample(frame, {"cluster": list(ways)})


def dominant_cluster(rng):
    """One cluster has 400 rows, and thirty have 20."""
    return _sharing(rng, cluster=np.append(np.zeros(400, int), 1 + np.arange(600) % 30))


def two_way(rng):
    firm, year = np.divmod(np.arange(32 * 32), 32)
    return _sharing(rng, firm=firm, year=year)


def lognormal_weights(rng):
    return replace(draw(rng).changed(w=rng.lognormal(size=N_ROWS)), options={"sample_weight": "w"})


def informative_weights(rng):
    """Rows are sampled by their outcome's noise and their treatment, and weighted by the inverse chance."""
    frame = draw(rng, 2 * N_ROWS + 200).frame
    chance = 0.1 + 0.7 * expit((frame.y - baseline(frame) - frame.d) * (frame.d + frame.dose))
    kept = frame.assign(w=1 / chance)[rng.random(len(frame)) < chance]
    return Sample(kept.reset_index(drop=True), {"sample_weight": "w"})


def rare_arm(rng):
    """3,000 rows, so that about 15 are treated."""
    while (sample := draw(rng, 3000, share=0.004)).frame.d.sum() < 5:
        pass
    return sample


def _event(rng, level, d):
    return (rng.random(N_ROWS) < 0.015 * expit(level) + 0.005 * d).astype(int)


def rare_outcome(rng):
    """Treatment raises a risk that averages 0.75% by half a point."""
    sample = draw(rng)
    y = _event(rng, baseline(sample.frame), sample.frame.d)
    return replace(sample.changed(y=y), effect=0.005, outcome=_event)


def heavy_tails(rng):
    """Lognormal noise, whose logarithm has an SD of 1.5."""
    return draw(rng, noise=(rng.lognormal(0, 1.5, N_ROWS) - np.exp(1.125)) / 3)


def _spending(rng, level, d):
    return (2 * expit(level) + d) * 5 * (rng.random(N_ROWS) < 0.2) * rng.lognormal(-0.5, 1, N_ROWS)


def zero_inflated(rng):
    """Four outcomes in five are zero, and the rest lognormal."""
    sample = draw(rng)
    return replace(
        sample.changed(y=_spending(rng, baseline(sample.frame), sample.frame.d)), outcome=_spending
    )


def wild_cells(rng, column):
    """Three rows hold the code 9999."""
    sample = draw(rng)
    columns = ["y", "y_dose"] if column == "y" else [column]
    return sample.changed(**{name: sample.frame[name].mask(sample.frame.index < 3, 9999) for name in columns})


def slipped_points(rng):
    """In three rows, the decimal point of a covariate has slipped by three places."""
    sample = draw(rng)
    a = sample.frame.a
    return sample.changed(a=a.mask(sample.frame.index < 3, 1000 * a))


def repeated_rows(rng):
    """500 rows, each of them twice."""
    return Sample(pd.concat([draw(rng, N_ROWS // 2).frame] * 2, ignore_index=True))


def missing_confounder(rng, n=GROUPED_ROWS):
    """The confounder `a` is missing in a sixth of the rows, at random given `b`. `seen` hides it there."""
    sample = draw(rng, n)
    gap = rng.random(n) < expit(-1.9 + 0.8 * sample.frame.b)
    return replace(sample.changed(gap=gap), options={"missing": "impute"})


def seen(frame):
    """What an estimator is given. The designs that are derived from a sample need its true covariates."""
    return frame.assign(a=frame.a.mask(frame.gap)) if "gap" in frame else frame


def unbalanced(rng):
    """For panels. `absent` is a unit's chance of missing a period, and the `late` adopt a period later."""
    sample = draw(rng, GROUPED_ROWS)
    absent = expit(-1.7 + 0.5 * sample.frame.a + 0.4 * sample.frame.d)
    return sample.changed(absent=absent, late=rng.random(len(absent)) < 0.5)


def confounding_factor(rng, n_levels, as_dummies=False, is_cluster=False, n=GROUPED_ROWS):
    """Each site has an effect `own`, on both treatments, both outcomes and the covariate `a`."""
    site, own = np.arange(n) % n_levels, rng.normal(size=n_levels)
    own = (own - own.mean())[site]
    frame = draw(rng, n, covariates={"a": 0.5 * own + rng.normal(size=n)}).frame
    lean, rest = index(frame) + 0.7 * own, frame.y - frame.d + own
    d, dose = (rng.random(n) < expit(lean)).astype(int), lean + rng.normal(size=n)
    sites = pd.DataFrame({"site": [f"site {code}" for code in site]})
    sites = pd.get_dummies(sites, drop_first=True) if as_dummies else sites
    frame = frame.assign(d=d, dose=dose, y=d + rest, y_dose=dose + rest, own=own).join(sites)
    return Sample(frame, {"cluster": "site"} if is_cluster else {}, factor=tuple(sites))


def taken_up(rng, sample: Sample) -> Sample:
    """`d` and `dose` become the instruments `z` and `z_dose`, of treatments that a hidden cause confounds.

    About two rows in three comply with `z`. Copies of a row share their draws, and wild cells stay wild.
    """
    frame = sample.frame.assign(z=sample.frame.d, z_dose=sample.frame.dose)
    hidden, noise = rng.normal(size=(2, len(frame)))[:, frame.groupby("f", sort=False).ngroup()]
    d = (2.2 * (frame.z - 0.5) + hidden + 0.4 * frame.c > 0).astype(int)
    dose = frame.z_dose + 0.4 * frame.c + hidden + noise
    moves = {"y": d - frame.z, "y_dose": dose - frame.z_dose}
    outcomes = {
        name: frame[name].mask(frame[name] != 9999, frame[name] + x + hidden) for name, x in moves.items()
    }
    if sample.outcome:
        outcomes["y"] = sample.outcome(rng, baseline(frame) + hidden, d)
    return replace(sample, frame=frame.assign(d=d, dose=dose, **outcomes))


def with_drop_out(sample: Sample) -> Sample:
    """About three outcomes in ten are removed, by a chance that depends on two confounders and the arm."""
    frame = sample.frame
    # Seeded by the sample, so that it takes no draw from the generator of the other estimators.
    rng = np.random.default_rng(frame.f.to_numpy()[:2].view(np.uint64))
    # Copies of a row share their draw, and wild cells stay.
    draws = rng.random(len(frame))[frame.groupby("f", sort=False).ngroup()]
    chance = expit(1.2 - 0.4 * frame.d - np.tanh(frame.a) * (0.4 + 0.6 * frame.d) + 0.3 * frame.b)
    return sample.changed(y=frame.y.where((draws < chance) | (frame.y == 9999)))


def as_panel(sample: Sample, n_before: int, covariates_change: bool) -> pd.DataFrame:
    """Each row becomes a unit, and its outcome is the last period's.

    Earlier outcomes are drawn from the untreated rows', so they have the same tails and zeros, and the
    covariates confound the trend. A continuous outcome also gets a unit effect that goes with the treatment.
    """
    last = sample.frame.assign(unit=np.arange(len(sample.frame)), time=0)
    # Seeded by the sample, so that it takes no draw from the generator of the other estimators.
    rng = np.random.default_rng(last.e.to_numpy()[:2].view(np.uint64))
    is_continuous, periods = last.y.nunique() > len(last) / 2, [last]
    for time in range(-n_before, 0):
        earlier = last.assign(time=time, d=0, y=rng.choice(last.y[last.d == 0], len(last)))
        if is_continuous:
            earlier["y"] /= 2
        if is_continuous and covariates_change:
            earlier[["a", "b"]] = rng.normal(size=(len(last), 2))
            earlier["y"] += baseline(earlier)
            if moving := list(sample.factor):
                # Units move between sites, so a site's effect is no part of a unit's.
                order = rng.permutation(len(last))
                earlier[moving] = last[moving].iloc[order].set_axis(last.index)
                earlier["y"] += last.own.to_numpy()[order]
        periods.append(earlier)
    if "absent" in last:
        # Adoption is staggered, so a unit that misses the period of its adoption has no known date.
        periods[0] = last.assign(d=last.d * ~last.late, y=last.y - last.d * last.late)
        periods.append(last.assign(time=1, y=last.d + baseline(last) + rng.normal(size=len(last))))
    own = is_continuous * (last.d + rng.normal(size=len(last)))
    frame = pd.concat([each.assign(y=each.y + own) for each in periods], ignore_index=True)
    return frame[rng.random(len(frame)) > frame.absent] if "absent" in last else frame


def as_times(sample: Sample):
    """The frame with its times and events, and the true difference in restricted means.

    A row's time is a rising function of its untreated outcome, and treatment adds the same delay to every
    time. A random share never have the event, and the rest have it before the horizon. A rare outcome is
    itself the event. Rows with a high first covariate, or with treatment, are censored sooner.
    """
    frame = sample.frame
    # Seeded by the sample, so that it takes no draw from the generator of the other estimators.
    rng = np.random.default_rng(frame.e.to_numpy()[:2].view(np.uint64))
    # Copies of a row share their draws.
    luck, patience, when = rng.random((3, len(frame)))[:, frame.groupby("f", sort=False).ngroup()]
    if frame.y.nunique() <= 2:
        lifetime, effect = np.where(frame.y == 1, HORIZON * when, np.inf), -sample.effect * HORIZON / 2
    else:
        untreated = frame.y - sample.effect * frame.d
        untreated = sample.outcome(rng, baseline(frame), 0) if sample.outcome else untreated
        lifetime = np.where(luck < SPARED, np.inf, 3 * expit(untreated / 2) + DELAY * frame.d)
        effect = DELAY * (1 - SPARED)
    end = np.minimum(-np.log(patience) / (0.05 + 0.2 * expit(frame.a + frame.d)), LAST_VISIT)
    time = np.where(frame.y == 9999, 9999, np.minimum(lifetime, end))
    return frame.assign(time=time, event=lifetime <= end), effect


@dataclass(frozen=True)
class Hazard:
    """`warning` matches the warnings of this very hazard. `has_dose` is whether it applies to a dose."""

    draw: Callable[[np.random.Generator], Sample]
    warning: str = "(?!)"
    has_dose: bool = True
    refusal: str = "(?!)"
    """Matches an error that is a right answer to this hazard."""


_FEW_ROWS = "carr(y|ies) .* of the estimate|wild value"
HAZARDS = {
    "Clean": Hazard(draw),
    "150 rows": Hazard(partial(draw, n=150)),
    **{
        f"{count} treated or untreated clusters": Hazard(partial(cluster_level, n_clusters=count))
        for count in (20, 40, 200)
    },
    "One dominant cluster": Hazard(dominant_cluster, "A few large or unusual clusters"),
    "Two-way clusters": Hazard(two_way),
    "Lognormal weights": Hazard(lognormal_weights),
    "Informative weights": Hazard(informative_weights),
    "A 0.5% arm": Hazard(rare_arm, "[dz] has only|Follow-up is thin", has_dose=False),
    "A 1% outcome": Hazard(rare_outcome, "few events", has_dose=False),
    "Heavy tails": Hazard(heavy_tails, _FEW_ROWS),
    "Zero-inflated outcome": Hazard(zero_inflated, _FEW_ROWS, has_dose=False),
    "A code in a covariate": Hazard(partial(wild_cells, column="a"), "wild value", refusal="is 9999"),
    "A code in the outcome": Hazard(partial(wild_cells, column="y"), "wild value", refusal="is 9999"),
    "Repeated rows": Hazard(repeated_rows, "repeat an earlier row"),
    "Poor overlap": Hazard(
        partial(draw, strength=5.0),
        "almost nobody like them|Overlap is poor|hardly ever given|nearly determine",
    ),
    "A confounder missing at random": Hazard(missing_confounder),
    "An unbalanced panel": Hazard(unbalanced, has_dose=False),
    "A factor of 10 long levels": Hazard(partial(confounding_factor, n_levels=10, n=500)),
    "A factor of 75 short levels": Hazard(partial(confounding_factor, n_levels=75)),
    "A factor as 29 dummies": Hazard(partial(confounding_factor, n_levels=30, as_dummies=True)),
    "A factor that is the cluster": Hazard(partial(confounding_factor, n_levels=30, is_cluster=True)),
    "Slips in a covariate": Hazard(slipped_points, "wild value"),
}
