"""Multiplying a formula out into its terms, but never into more than a model could hold.

This module loads formulaic, which is slow, so it is imported where it is used.
"""

from collections.abc import Collection, Mapping
from functools import partial
from itertools import chain

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, Term

from gkrls_causal.exceptions import InputError, SizeError
from gkrls_causal.models.formula.aliases import reveal
from gkrls_causal.models.formula.specs import MOST_COEFFICIENTS


def expand(text: str, columns: Mapping[str, str]) -> list[list[str]]:
    """The factors of each term. `columns` maps the text's aliases to names, for messages."""
    parser = DefaultFormulaParser(operator_resolver=_Bounded(columns))
    return [[factor.expr for factor in term.factors] for term in Formula(text, _parser=parser)]


def require_size(size: int, unit: str) -> None:
    if size > MOST_COEFFICIENTS:
        raise SizeError(
            f"The formula expands to over {MOST_COEFFICIENTS:,} {unit}, more than a model can hold. Keep to "
            "pairs, as in (a + b + c)**2, or put the columns in kernel(), which lets them all interact."
        )


class _Bounded(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators, of which those that multiply count their result before they build it."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        super().__init__()
        self.columns = columns

    @property
    def operators(self) -> list[Operator]:
        usual = super().operators
        cross = next(operator for operator in usual if operator.symbol == ":")

        def bounded(operator: Operator) -> Operator:
            is_power = operator.symbol in ("**", "^")
            return Operator(
                operator.symbol,
                arity=2,
                precedence=operator.precedence,
                associativity=operator.associativity,
                to_terms=partial(self._power, cross) if is_power else partial(_product, operator),
            )

        return [bounded(each) if each.symbol in ("*", ":", "**", "^") else each for each in usual]

    def _power(self, cross: Operator, base: Collection[Term], exponent: Collection[Term]) -> Collection[Term]:
        """One product at a time: formulaic would list all n^k tuples before it merged the equal ones."""
        written = " + ".join(map(str, exponent))
        if not written.isdecimal() or int(written) < 1:
            raise SyntaxError("outside a call, the exponent of ** or ^ must be a positive whole number.")
        power = int(written)
        if len(base) == 1 and power > 1:
            shown = reveal(str(next(iter(base))), self.columns)
            raise InputError(
                f"In a formula {shown}^{power} or {shown}**{power} means interactions, and so would be just "
                f"{shown}. For a power, write I({shown}**{power})."
            )
        terms = base
        for _ in range(min(power, len(base) + 1) - 1):
            terms = _product(cross, terms, base)
        return terms


def _product(operator: Operator, left: Collection[Term], right: Collection[Term]) -> Collection[Term]:
    sets = [[frozenset(factor.expr for factor in term.factors) for term in side] for side in (left, right)]
    found = set(chain(*sets)) if operator.symbol == "*" else set()
    for term in sets[0]:
        found.update(term | other for other in sets[1])
        require_size(len(found), "terms")
    terms: Collection[Term] = operator.to_terms(left, right)
    return terms
