"""Choosing the family, and checking that the outcome suits it."""

import numpy as np

from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows
from gkrls_causal.engine.families.categorical import Multinomial, Ordered
from gkrls_causal.engine.families.single import Binomial, Family, Gamma, Gaussian, NegativeBinomial, Poisson
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.options import check_choice, counted

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, Gamma, NegativeBinomial, Ordered, Multinomial)
}


def check_link(name: str, link: str | None) -> str:
    links = FAMILIES[name].links
    return links[0] if link is None else check_choice(f"For family={name!r}, link", link, links)


def family_for(name: str, link: str, rows: Rows, target: Role, n_classes: int) -> Family:
    """The family, after checking the outcome's range. Classes are codes from 0 to `n_classes` - 1."""
    if FAMILIES[name].has_classes:
        return _class_family(name, link, rows, target, n_classes)
    if name != "gaussian":
        _check_range(name, rows, target)
    return FAMILIES[name](link)


def _class_family(name: str, link: str, rows: Rows, target: Role, n_classes: int) -> Family:
    if name == "binomial" and n_classes > 2:
        raise InputError(
            "Only binary classification is supported by family='binomial', "
            f"and {target.name} has {n_classes} "
            "classes. Use family='multinomial' or family='ordered'."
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


def _check_range(name: str, rows: Rows, target: Role) -> None:
    def count(block: Block) -> tuple[int, int]:
        return int(np.sum(block[target] < 0)), int(np.sum(block[target] == 0))

    negative, zero = rows.sum(count)
    if name == "gamma" and negative + zero:
        raise InputError(f"family='gamma' needs a positive outcome; {_values(negative + zero, target)} not.")
    if negative:
        raise InputError(f"family={name!r} needs counts; {_values(negative, target)} negative.")
    if zero == rows.n:
        raise InputError(f"family={name!r} needs some positive counts; {target.name} is zero in every row.")


def _values(count: int, target: Role) -> str:
    return counted(count, f"value of {target.name} is", f"values of {target.name} are")
