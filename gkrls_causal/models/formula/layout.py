"""From a formula, or a list of terms, to a layout over named columns."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from gkrls_causal.annotations import Baselines, Label
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import covariate_names
from gkrls_causal.inputs.options import listing
from gkrls_causal.models.formula import specs
from gkrls_causal.models.formula.aliases import ALIAS, DOT, Aliases, Token, reveal, tokens, with_powers
from gkrls_causal.models.formula.specs import Code, Column, TermSpec

_SPECIAL: Mapping[str, Callable[..., TermSpec]] = {
    x.__name__: x for x in (specs.kernel, specs.s, specs.te, specs.re, specs.offset)
}
_CALL = re.compile(r"([\w.]+)\(")
_TREATMENT = ("Treatment", "contr.treatment")
_FACTOR = re.compile(r"C\(\s*(\w+)\s*\)|([^\W\d][\w.]*)")


@dataclass(frozen=True)
class Layout:
    """Terms whose columns are names or `Code`. Kind "formula" is an unpenalised part left to formulaic."""

    terms: Sequence[TermSpec]
    factors: frozenset[str] = frozenset()
    intercept: bool = True
    baselines: Baselines = field(default_factory=dict)
    """The factors whose baseline was chosen, and their levels."""
    also_absorbed: Sequence[str] = ()
    """The columns of other terms that are factors only because they are after the bar too."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in sources(term)))


def sources(term: TermSpec) -> list[str]:
    columns = term.columns if term.by is None else (*term.columns, term.by)
    groups = (column.columns.values() if isinstance(column, Code) else [str(column)] for column in columns)
    return [name for group in groups for name in group]


def _outside_calls(pieces: Sequence[Token], symbol: str) -> list[int]:
    """Where the symbol is an operator of the formula. Inside a call it is Python's."""
    found, depth = [], 0
    for position, token in enumerate(pieces):
        depth += (token.text in ("(", "{")) - (token.text in (")", "}"))
        if token.text == symbol and depth <= 0:
            found.append(position)
    return found


def _sides(formula: str, names: Sequence[str]) -> tuple[list[Token], list[Token]]:
    if not isinstance(formula, str):
        raise InputError(f"formula must be text such as 'y ~ kernel(a, b)'; got {type(formula).__name__}.")
    pieces = list(tokens(formula, names))
    tildes = _outside_calls(pieces, "~")
    if len(tildes) > 1:
        raise InputError(f"formula {formula!r} has several tildes. Put backticks around a name that has one.")
    return (pieces[: tildes[0]], pieces[tildes[0] + 1 :]) if tildes else ([], pieces)


def has_outcome(formula: str | None, names: Sequence[str]) -> bool:
    return formula is not None and any(token.text.strip() for token in _sides(formula, names)[0])


def on_the_right(formula: str, names: Sequence[str]) -> set[str]:
    """The columns that the right side names."""
    return {token.value for token in _sides(formula, names)[1] if token.kind in ("column", "word")}


def outcome_of(formula: str, names: Sequence[str]) -> str | Code:
    aliases = Aliases(names)
    left = aliases.hide(_sides(formula, names)[0]).strip()
    return aliases.column(with_powers(_unwrap(re.sub(r"^\{(.*)\}$", r"I(\1)", left)), aliases))


def lay_out(formula: str | None, terms: Sequence[TermSpec] | None, offered: Sequence[str]) -> Layout:
    """Resolve the right side of `formula`, or `terms`, or else one kernel, to the columns offered."""
    if formula is not None and terms is not None:
        raise InputError("formula and terms both say what the model contains. Give only one.")
    layout = _from_terms(terms, offered) if formula is None else _from_formula(formula, offered)
    used = set(layout.columns)
    rest = tuple(name for name in offered if name not in used)
    filled = [
        replace(term, columns=term.columns or rest) if term.kind == "kernel" else term
        for term in layout.terms
    ]
    if offered and any(not term.columns for term in filled):
        raise InputError("A term has no columns. An empty kernel() takes those that no other term uses.")
    named = [x.columns[:1] if x.kind == "re" else x.columns for x in filled if x.kind in ("re", "factor")]
    declared = layout.factors.union(*(map(str, names) for names in named))
    absorbed = {name for term in filled if term.kind == "absorb" for name in sources(term)}
    others = (name for term in filled if term.kind != "absorb" for name in sources(term))
    shared = [name for name in others if name in absorbed - declared]
    return replace(layout, terms=filled, factors=declared | absorbed, also_absorbed=shared)


def _from_terms(terms: Sequence[TermSpec] | None, offered: Sequence[str]) -> Layout:
    terms = [specs.kernel()] if terms is None else terms
    if not isinstance(terms, list | tuple) or not all(isinstance(term, TermSpec) for term in terms):
        raise InputError(f"terms must be a list made with gkrls_causal.terms; got {terms!r}.")

    def name(column: Column) -> str:
        return covariate_names(offered, [column], "terms")[0]

    named = [
        TermSpec(
            term.kind,
            tuple(map(name, term.columns)),
            term.options if term.by is None else {**term.options, "by": name(term.by)},
        )
        for term in terms
    ]
    chosen = [term for term in named if "baseline" in term.options]
    return Layout(
        named, baselines={str(x): term.options["baseline"] for term in chosen for x in term.columns}
    )


def _from_formula(formula: str, offered: Sequence[str]) -> Layout:
    left, right = _sides(formula, offered)
    aliases = Aliases(offered, taken=[token.value for token in left if token.kind in ("column", "word")])
    if len(bars := _outside_calls(right, "|")) > 1:
        raise InputError(
            f"formula {formula!r} has several bars. Join the fixed effects with +; for instruments, use "
            "dml_pliv."
        )
    after = aliases.hide(right[bars[0] + 1 :]) if bars else None
    absorbed = [] if after is None else after_bar(after, aliases)
    right, fixed = right[: bars[0]] if bars else right, set(ALIAS.findall(after or ""))
    text = aliases.hide(right, dot=f"({' + '.join(x for x in aliases.name if x not in fixed) or 1})")
    named = fixed.union(ALIAS.findall(aliases.hide(right))) if DOT in text else set()
    factors = _Factors(aliases)
    terms = [tuple(dict.fromkeys(map(factors.read, term))) for term in _expanded(formula, text, aliases)]
    aliases.require(dict.fromkeys(x for term in terms for x in term if x not in aliases.name), _SPECIAL)
    special, plain = [], []
    for term in dict.fromkeys(terms):
        if not any(call.group(1) in _SPECIAL for call in map(_CALL.match, term) if call):
            plain += [] if term == ("1",) else [term]
        elif len(term) == 1:
            special.append(_special_term(term[0], aliases, [x for x in aliases.name if x not in named]))
        else:
            shown = reveal(":".join(term), aliases.name)
            raise InputError(
                f"{shown} interacts one of {listing(_SPECIAL)}. Use by=, or put the columns in one kernel()."
            )
    intercept = ("1",) in terms or bool(absorbed)
    declared = {aliases.name[alias] for alias in re.findall(r"\bC\(\s*(_c\d+_)\s*[,)]", text)}
    return Layout(
        [*_unpenalised(plain, intercept, aliases), *special, *absorbed],
        frozenset(declared),
        intercept,
        factors.baselines,
    )


def _expanded(formula: str, text: str, aliases: Aliases) -> list[list[str]]:
    from formulaic.errors import FormulaicError

    from gkrls_causal.models.formula.expansion import expand

    try:
        return expand(text, aliases.name)
    except (FormulaicError, SyntaxError, AttributeError, TypeError) as error:
        reason = reveal(str(error).splitlines()[0], aliases.name)
        if "|" in text:
            reason = "For (1 | g) write re(g). Fixed effects go last, after a bar outside any parentheses."
        raise InputError(f"formula {formula!r} cannot be read: {reason}") from None


class _Factors(ast.NodeTransformer):
    """Reads the expressions between a formula's operators, and collects the baselines that C() chooses."""

    def __init__(self, aliases: Aliases) -> None:
        self.aliases = aliases
        self.baselines: dict[str, Label] = {}

    def read(self, text: str) -> str:
        text = with_powers(text, self.aliases)
        return ast.unparse(self.visit(self.aliases.parse(text))) if "C(" in text else text

    def visit_Call(self, node: ast.Call) -> ast.AST:
        column = self.aliases.name.get(ast.unparse(node.args[0])) if node.args else None
        if ast.unparse(node.func) != "C" or column is None:
            return self.generic_visit(node)
        options = dict(zip(["contrasts"], node.args[1:], strict=False))
        options |= {str(word.arg): word.value for word in node.keywords}
        node.keywords = [word for word in node.keywords if word.arg != "baseline"]
        if (chosen := _chosen_baseline(options)) is not None:
            try:
                level = ast.literal_eval(chosen)
            except ValueError:
                raise InputError(
                    f"The baseline of {column!r} in the formula must be a number, or a label in quotes."
                ) from None
            if self.baselines.setdefault(column, level) != level and "baseline" in options:
                raise InputError(f"The formula gives {column!r} two different baselines. Choose one.")
        return node


def _chosen_baseline(options: Mapping[str, ast.expr]) -> ast.expr | None:
    """By our own option, or as formulaic has it: in a treatment contrast, or first among the levels."""
    contrasts, levels = options.get("contrasts"), options.get("levels")
    if "baseline" in options:
        if contrasts is not None:
            raise InputError("C() in the formula has both a contrast and baseline=. Give only one.")
        return options["baseline"]
    given: list[ast.expr] = []
    if isinstance(contrasts, ast.Call) and ast.unparse(contrasts.func) in _TREATMENT:
        given = [*contrasts.args, *(word.value for word in contrasts.keywords)]
    elif contrasts is None and isinstance(levels, ast.List | ast.Tuple):
        given = levels.elts
    return given[0] if given and isinstance(given[0], ast.Constant | ast.UnaryOp) else None


def _unpenalised(terms: Sequence[Sequence[str]], intercept: bool, aliases: Aliases) -> list[TermSpec]:
    """Plain columns in no interaction become our own terms, which are far quicker than formulaic's."""
    interacting = {_unwrap(factor) for term in terms if len(term) > 1 for factor in term}
    columns = {x: aliases.column(_unwrap(x)) for x in dict.fromkeys(x for term in terms for x in term)}

    def on_its_own(text: str) -> str:
        """What was in braces needs I() around it, or its operators would be read as the formula's."""
        is_whole = text in aliases.name or (_CALL.match(text) and isinstance(aliases.parse(text), ast.Call))
        return text if is_whole else f"I({text})"

    plain, written = [], []
    for term in terms:
        first = columns[term[0]]
        if intercept and len(term) == 1 and isinstance(first, str) and _unwrap(term[0]) not in interacting:
            plain.append(first)
        else:
            written.append(":".join(map(on_its_own, term)))
    rest = aliases.code(" + ".join(["1" if intercept else "0", *written]))
    return [*([specs.linear(*plain)] if plain else []), *([TermSpec("formula", (rest,))] if written else [])]


def _unwrap(text: str) -> str:
    """C(x) is x, once x has been declared a factor."""
    return re.sub(r"^C\(\s*(_c\d+_)\s*\)$", r"\1", text)


def _special_term(text: str, aliases: Aliases, unnamed: Sequence[str]) -> TermSpec:
    """`unnamed` are the columns that the formula does not name, for which a dot in a kernel stands."""
    call, shown = aliases.parse(text), reveal(text, aliases.name)

    def column(node: ast.expr) -> Column:
        if isinstance(node, ast.Constant | ast.List | ast.Tuple):
            found = reveal(ast.unparse(node), aliases.name)
            raise InputError(f"{shown} has {found} where it needs one column's name, without quotes.")
        return aliases.column(_unwrap(ast.unparse(node)))

    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise InputError(f"{shown} must be a term on its own.")
    arguments = call.args
    if call.func.id == "kernel" and any(map(_is_dot, arguments)):
        others: list[ast.expr] = [ast.Name(alias) for alias in unnamed]
        arguments = [each for node in arguments for each in (others if _is_dot(node) else [node])]
        if aliases.name and not arguments:
            raise InputError(
                f"The dot in {shown} stands for the columns not named elsewhere, and none is left."
            )
    try:
        options = {
            str(word.arg): column(word.value) if word.arg in ("slope", "by") else ast.literal_eval(word.value)
            for word in call.keywords
        }
        term: TermSpec = _SPECIAL[call.func.id](*map(column, arguments), **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        reason = error if isinstance(error, TypeError) else "its options must be literal values"
        if "'bs'" in str(reason):
            reason = f'{reason}. For bs="re" write re(g), and for bs="gKRLS" write kernel(a, b)'
        raise InputError(f"{shown} is not a valid term: {reason}.") from None
    if term.kind == "re" and isinstance(term.columns[0], Code):
        raise InputError(f"{shown} needs a column as its group. Compute the column first.")
    return term


def _is_dot(node: ast.expr) -> bool:
    """A dot, less any columns. Those are then named in the formula, which is enough to leave them out."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return _is_dot(node.left) and bool(ALIAS.fullmatch(ast.unparse(node.right)))
    return ast.unparse(node) == DOT


def after_bar(text: str, aliases: Aliases) -> list[TermSpec]:
    """`text` has aliases for its columns."""
    terms = []
    for part in text.split("+"):
        matches = [_FACTOR.fullmatch(each.strip()) for each in re.split(r"[:^]", part)]
        if not all(matches):
            shown = reveal(text, aliases.name).strip()
            raise InputError(
                f"After the bar the formula has {repr(shown) if shown else 'nothing'}. It takes only "
                "columns, as in | firm + state^year. Put other terms before the bar."
            )
        names = [match[1] or match[2] for match in matches if match]
        aliases.require(names)
        terms.append(specs.absorb(*map(aliases.column, names), crossed=len(names) > 1))
    return terms
