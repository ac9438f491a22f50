"""Choosing the family, and checking that the outcome suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.compute.rows import WEIGHT, Role, Rows
from gkrls_causal.engine.families.continuous import LogGaussian, ScaledT, Tweedie
from gkrls_causal.engine.families.probabilities import (
    TRIALS,
    Beta,
    BinomialCounts,
    Multinomial,
    Ordered,
    QuasiBinomial,
)
from gkrls_causal.engine.families.single import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    NegativeBinomial,
    Poisson,
    QuasiPoisson,
)
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.options import check_choice, counted

_NUMERIC = (Gaussian, ScaledT, Poisson, QuasiPoisson, NegativeBinomial, Gamma, Tweedie, Beta, QuasiBinomial)
OFFERED: dict[str, type[Family]] = {x.name: x for x in (*_NUMERIC, Binomial, Ordered, Multinomial)}
"""By the names that users give."""
FAMILIES: dict[str, type[Family]] = OFFERED | {x.name: x for x in (LogGaussian, BinomialCounts)}

WITH_TRIALS = ("binomial", "quasibinomial")
NEEDS_TRIALS = (
    "For GKRLSRegressor, family='binomial' needs counts: cbind(successes, failures) on the formula's left, a "
    "y with those two columns, or a proportion with trials=. For two classes use GKRLSClassifier. A learner "
    "in a causal call cannot have trials."
)

_SAMPLE_ROWS = 100_000


def resolve(estimator: str, classes: bool, family: str | None, link: str | None) -> tuple[str, str]:
    """The key in `FAMILIES` and the link that an estimator's options stand for."""
    names = [name for name, x in OFFERED.items() if x.has_classes == classes or name == "binomial"]
    default = ("binomial" if link in ("probit", "cloglog") else "multinomial") if classes else "gaussian"
    name = check_choice(f"For {estimator}, family", family or default, names)
    links = OFFERED[name].links + (LogGaussian.links if name == "gaussian" else ())
    link = links[0] if link is None else check_choice(f"For family={name!r}, link", link, links)
    if name == "binomial" and not classes:
        return BinomialCounts.name, link
    return LogGaussian.name if (name, link) == ("gaussian", "log") else name, link


def family_for(name: str, link: str, rows: Rows, target: Role, n_classes: int) -> Family:
    """The family, after checking the outcome's range. Classes are codes from 0 to `n_classes` - 1."""
    kind = FAMILIES[name]
    if kind.has_classes:
        return _class_family(name, link, rows, target, n_classes)
    if kind is Gaussian:
        return kind(link)
    _check_range(name, rows, target)
    if issubclass(kind, BinomialCounts):
        if TRIALS not in rows.take(np.zeros(1, int)):
            if kind is BinomialCounts:
                raise InputError(NEEDS_TRIALS)
            return kind(link)
        total, weight = rows.sum(lambda block: (block[WEIGHT].sum(), np.sum(block[WEIGHT] / block[TRIALS])))
        return kind(link, mean_trials=float(total / weight))
    if kind is LogGaussian:
        return LogGaussian(link, typical=_average(rows, target, np.asarray))
    if kind is Tweedie:
        average = _average(rows, target, np.asarray)
        return Tweedie.from_moments(link, average, _average(rows, target, lambda y: (y - average) ** 2))
    if kind not in (Beta, ScaledT):
        return kind(link)
    y = rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))[target]
    if np.mean(y == np.median(y)) > (0.5 if kind is ScaledT else 0.999):
        raise InputError(
            f"family={name!r} needs a continuous outcome, but {target.name} is {np.median(y):g} in "
            f"{np.mean(y == np.median(y)):.0%} of the rows. For many zeros, use family='tweedie'."
        )
    return Beta.from_sample(link, y) if kind is Beta else ScaledT.from_sample(link, y)


def guarded(family: Family, rows: Rows, target: Role) -> Family:
    """A quasi family with a floor under the scale at which it chooses penalties.

    With rare events the deviance understates the scale, and a flexible fit lowers it further until it passes
    through every event. But an outcome that is mostly zero varies by about the size of its least step.
    """
    if family.has_likelihood:
        return family
    block = rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))
    y, is_share = block[target], family.means == "probability"
    counts = np.minimum(y, 1 - y) * block.get(TRIALS, 1) if is_share else y
    step = counts[counts > 0].min(initial=1.0 if is_share else y.max())
    return replace(family, least_scale=max(float(np.mean(counts == 0) * step), family.least_scale))


def _class_family(name: str, link: str, rows: Rows, target: Role, n_classes: int) -> Family:
    if name == "binomial" and n_classes > 2:
        raise InputError(
            "Only binary classification is supported by family='binomial', "
            f"and {target.name} has {n_classes} "
            "classes. Use family='multinomial' or family='ordered'. For counts of successes, write "
            "cbind(successes, failures) on the formula's left."
        )
    if n_classes > max(20, rows.n / 2):
        raise InputError(
            f"{target.name} has {n_classes:,} classes in {rows.n:,} rows, so it looks like a number or an "
            "ID. Merge the classes, or use a numeric family such as 'gaussian' or 'poisson'."
        )
    totals = rows.sum(lambda block: np.bincount(block[target].astype(int), block[WEIGHT], n_classes))
    if np.count_nonzero(totals) < max(n_classes, 2):
        present = np.count_nonzero(totals)
        found = "one class" if present == 1 else f"{present} of its {n_classes} classes"
        raise InputError(
            f"{target.name} has {found} among the "
            f"{rows.n:,} rows being fitted. A model of classes needs at least two, each with some rows."
        )
    if n_classes == 2:
        return Binomial(link)
    return (
        Ordered.from_shares(totals / totals.sum()) if name == "ordered" else Multinomial(link, (), n_classes)
    )


def _average(rows: Rows, target: Role, of: Callable[[Vector], Vector]) -> float:
    total, weight = rows.sum(lambda block: (block[WEIGHT] @ of(block[target]), block[WEIGHT].sum()))
    return float(total / weight)


def _check_range(name: str, rows: Rows, target: Role) -> None:
    def count(is_found: Callable[[Vector], Mask]) -> int:
        return rows.sum(lambda block: int(np.sum(is_found(block[target]))))

    def refuse(is_wrong: Callable[[Vector], Mask], needs: str, found: str) -> None:
        if n := count(is_wrong):
            values = counted(n, f"value of {target.name} is", f"values of {target.name} are")
            raise InputError(f"family={name!r} needs {needs}; {values} {found}.")

    if name == "log_gaussian":
        if (average := _average(rows, target, np.asarray)) <= 0:
            raise InputError(
                f"link='log' needs a positive mean, but {target.name} averages {average:.3g}. Drop link=."
            )
    elif name == "gamma":
        refuse(lambda y: y <= 0, "a positive outcome", "not")
    elif name == "beta":
        refuse(lambda y: (y < 0) | (y > 1), "proportions", "outside 0 to 1. Divide percentages by 100")
        ends = "exactly 0 or 1. Use family='quasibinomial', which allows those"
        refuse(lambda y: (y == 0) | (y == 1), "proportions strictly between 0 and 1", ends)
    elif FAMILIES[name].means == "probability":
        hint = "For counts, write cbind(successes, failures) on the formula's left"
        refuse(lambda y: (y < 0) | (y > 1), "proportions", f"outside 0 to 1. {hint}")
        if not (count(lambda y: y > 0) and count(lambda y: y < 1)):
            raise InputError(
                "A model of proportions needs some successes and some failures, and has only one."
            )
    elif name != "scaled_t":
        what = "amounts" if name == "tweedie" else "counts"
        refuse(lambda y: y < 0, what, "negative")
        if not count(lambda y: y > 0):
            raise InputError(
                f"family={name!r} needs some positive {what}; {target.name} is zero in every row."
            )
