"""From a formula, or a list of terms, to a layout over named columns."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.frames import require_columns
from gkrls_causal.inputs.options import listing
from gkrls_causal.models import specs
from gkrls_causal.models.specs import Code, Column, TermSpec

_SPECIAL: Mapping[str, Any] = {"kernel": specs.kernel, "s": specs.s, "re": specs.re, "offset": specs.offset}
_CALL = re.compile(r"([\w.]+)\(")
_TOKEN = re.compile(
    r"""`[^`]*`|Q\(\s*(?:"[^"]*"|'[^']*')\s*\)|"[^"]*"|'[^']*'|[^\W\d][\w.]*|\d[\w.]*|\.\d*"""
)
_ALIAS = re.compile(r"_c\d+_")


@dataclass(frozen=True)
class Layout:
    """Terms whose columns are names or `Code`. Kind "formula" is an unpenalised part left to formulaic."""

    terms: Sequence[TermSpec]
    factors: frozenset[str] = frozenset()
    intercept: bool = True

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in sources(term)))


def sources(term: TermSpec) -> list[str]:
    groups = (
        column.columns.values() if isinstance(column, Code) else [str(column)] for column in term.columns
    )
    return [name for group in groups for name in group]


class _Aliases:
    """Safe identifiers for a formula's columns, so that no column's name is ever evaluated."""

    def __init__(self, names: Sequence[str]) -> None:
        self.alias = {name: f"_c{position}_" for position, name in enumerate(names)}
        self.name = {alias: name for name, alias in self.alias.items()}

    def hide(self, text: str) -> str:
        def swap(match: re.Match[str]) -> str:
            token, after = match.group(), text[match.end() :].lstrip()
            if token.startswith(("`", "Q(")):
                name = token[1:-1] if token[0] == "`" else token[2:-1].strip()[1:-1]
                require_columns([name], self.alias, "X")
                return self.alias[name]
            if token == ".":
                return f"({' + '.join(self.name)})"
            is_name = token[0] not in "'\"" and not token[0].isdigit()
            is_syntax = after.startswith("(") or (after.startswith("=") and not after.startswith("=="))
            return self.alias.get(token, token) if is_name and not is_syntax else token

        return _TOKEN.sub(swap, text)

    def column(self, text: str) -> str | Code:
        text = text.strip()
        if text in self.name:
            return self.name[text]
        if re.fullmatch(r"[^\W\d][\w.]*", text):
            require_columns([text], self.alias, "X")
        used = {alias: self.name[alias] for alias in _ALIAS.findall(text)}
        return Code(text, reveal(text, used), used)


def reveal(text: str, columns: Mapping[str, str]) -> str:
    return _ALIAS.sub(lambda match: columns.get(match.group(), match.group()), text)


def _sides(formula: Any) -> tuple[str, str]:
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ kernel(a, b)'; got {type(formula).__name__}.")
    masked = re.sub(r"`[^`]*`", lambda match: "_" * len(match.group()), formula)
    at = masked.find("~")
    return formula[: max(at, 0)].strip(), formula[at + 1 :]


def has_outcome(formula: str | None) -> bool:
    return formula is not None and bool(_sides(formula)[0])


def outcome_of(formula: str, names: Sequence[str]) -> str | Code:
    aliases = _Aliases(names)
    return aliases.column(aliases.hide(_sides(formula)[0]))


def lay_out(formula: str | None, terms: Sequence[TermSpec] | None, offered: Sequence[str]) -> Layout:
    """Resolve the right side of `formula`, or `terms`, or else one kernel, to the columns offered."""
    if formula is not None and terms is not None:
        raise InputError("formula and terms both say what the model contains. Give only one.")
    layout = _from_terms(terms, offered) if formula is None else _from_formula(formula, offered)
    rest = tuple(name for name in offered if name not in layout.columns)
    filled = [
        replace(term, columns=term.columns or rest) if term.kind == "kernel" else term
        for term in layout.terms
    ]
    if offered and any(not term.columns for term in filled):
        raise InputError("A term has no columns. An empty kernel() takes those that no other term uses.")
    named = [
        term.columns[:1] if term.kind == "re" else term.columns
        for term in filled
        if term.kind in ("re", "factor")
    ]
    return replace(layout, terms=filled, factors=layout.factors.union(*(map(str, names) for names in named)))


def _from_terms(terms: Sequence[TermSpec] | None, offered: Sequence[str]) -> Layout:
    terms = [specs.kernel()] if terms is None else terms
    if not isinstance(terms, list | tuple) or not all(isinstance(term, TermSpec) for term in terms):
        raise InputError(f"terms must be a list made with gkrls_causal.terms; got {terms!r}.")

    def name(column: Column) -> str:
        if isinstance(column, int | np.integer):
            if not -len(offered) <= column < len(offered):
                raise InputError(f"terms uses column {column}, but X has only {len(offered)} columns.")
            return offered[column]
        require_columns([column], offered, "X")
        return str(column)

    return Layout([replace(term, columns=tuple(map(name, term.columns))) for term in terms])


def _from_formula(formula: str, offered: Sequence[str]) -> Layout:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    aliases = _Aliases(offered)
    text = aliases.hide(re.sub(r"\bfactor\(", "C(", _sides(formula)[1]))
    try:
        parsed = [[factor.expr for factor in term.factors] for term in Formula(text)]
    except (FormulaicError, SyntaxError, AttributeError, TypeError) as error:
        reason = reveal(str(error).splitlines()[0], aliases.name)
        raise InputError(f"formula {formula!r} cannot be read: {reason}") from None

    declared = {aliases.name[alias] for alias in re.findall(r"\bC\(\s*(_c\d+_)\s*[,)]", text)}
    special, plain = [], []
    for factors in parsed:
        if not any(call.group(1) in _SPECIAL for call in map(_CALL.match, factors) if call):
            plain += [] if factors == ["1"] else [factors]
        elif len(factors) == 1:
            special.append(_special_term(factors[0], aliases))
        else:
            shown = reveal(":".join(factors), aliases.name)
            raise InputError(
                f"{shown} interacts one of {listing(_SPECIAL)}. Put the columns in one kernel()."
            )
    intercept = ["1"] in parsed
    return Layout([*_unpenalised(plain, intercept, aliases), *special], frozenset(declared), intercept)


def _unpenalised(terms: list[list[str]], intercept: bool, aliases: _Aliases) -> list[TermSpec]:
    """Plain columns in no interaction become our own terms, which are far quicker than formulaic's."""
    interacting = {_unwrap(factor) for term in terms if len(term) > 1 for factor in term}
    plain, written = [], []
    for term in terms:
        columns = [aliases.column(_unwrap(factor)) for factor in term]
        if (
            intercept
            and len(term) == 1
            and isinstance(columns[0], str)
            and _unwrap(term[0]) not in interacting
        ):
            plain.append(columns[0])
        else:
            written.append(":".join(f if _CALL.match(f) or f in aliases.name else f"I({f})" for f in term))
    rest = aliases.column(" + ".join(["1" if intercept else "0", *written]))
    return [*([specs.linear(*plain)] if plain else []), *([TermSpec("formula", (rest,))] if written else [])]


def _unwrap(text: str) -> str:
    """C(x) is x, once x has been declared a factor."""
    return re.sub(r"^C\(\s*(_c\d+_)\s*\)$", r"\1", text)


def _special_term(text: str, aliases: _Aliases) -> TermSpec:
    call, shown = ast.parse(text, mode="eval").body, reveal(text, aliases.name)

    def column(node: ast.expr) -> Column:
        return aliases.column(_unwrap(ast.unparse(node)))

    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise InputError(f"{shown} must be a term on its own.")
    try:
        options = {
            str(word.arg): column(word.value) if word.arg == "slope" else ast.literal_eval(word.value)
            for word in call.keywords
        }
        term: TermSpec = _SPECIAL[call.func.id](*map(column, call.args), **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        reason = error if isinstance(error, TypeError) else "its options must be literal values"
        raise InputError(f"{shown} is not a valid term: {reason}.") from None
    if term.kind == "re" and isinstance(term.columns[0], Code):
        raise InputError(f"{shown} needs a column as its group. Compute the column first.")
    return term
