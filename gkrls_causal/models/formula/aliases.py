"""Safe identifiers for the columns in a formula's text, so that no column's name is ever read as code."""

import ast
import builtins
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.options import listing
from gkrls_causal.models.formula.specs import Code

DOT = "_dot_"
"""What stands for a dot inside a call."""

ALIAS = re.compile(r"\b_c\d+_\b")

FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log1p", "abs", "sin", "cos", "tanh")}
"""What a formula may call, besides formulaic's own functions."""

_WORD = re.compile(r"[^\W\d][\w.]*")
_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"`(?P<quoted>[^`]*)`|Q\(\s*(?P<literal>{_STRING})\s*\)|{_STRING}"
    rf"|(?P<word>{_WORD.pattern})|\d[\w.]*|\.\w[\w.]*|.",
    re.DOTALL,
)
_ABSENT = "_absent_"
_OPERATORS = "~+-*:/,|"
_NOT_A_NAME = re.compile(r"[\d\W]*")
_SYNONYMS = {"factor": "C", "as.factor": "C"}


class Token(NamedTuple):
    """`kind` is "column" for a name that can be nothing else, "call" for a function's, "word" or "other"."""

    kind: str
    value: str
    text: str


def tokens(formula: str, names: Sequence[str] = ()) -> Iterator[Token]:
    """The pieces of a formula. One of `names` is a single piece, whatever symbols it holds."""
    odd = [name for name in names if name in formula and not _WORD.fullmatch(name)]
    odd.sort(key=len, reverse=True)
    at, previous = 0, "~"
    while at < len(formula):
        token = _whole_name(formula, at, odd, previous in f"{_OPERATORS}(=") or _next_token(formula, at)
        yield token
        at += len(token.text)
        previous = token.text.strip()[-1:] or previous


def _whole_name(formula: str, at: int, names: Sequence[str], starts_term: bool) -> Token | None:
    for name in names:
        if formula.startswith(f"`{name}`", at):
            return Token("column", name, f"`{name}`")
        # A column called "1" or "." must not take over the syntax.
        is_bare = starts_term and name == name.strip() and not _NOT_A_NAME.fullmatch(name)
        follows = formula[at + len(name) :].lstrip()[:1]
        if is_bare and formula.startswith(name, at) and follows in f"{_OPERATORS})":
            return Token("column", name, name)
    return None


def _next_token(formula: str, at: int) -> Token:
    match = _TOKEN.match(formula, at)
    assert match is not None
    text, after = match.group(), formula[match.end() :].lstrip()
    if match["quoted"] is not None:
        return Token("column", match["quoted"], text)
    if match["literal"]:
        return Token("column", match["literal"][1:-1], text)
    is_keyword = after.startswith("=") and not after.startswith("==")
    if not match["word"] or is_keyword:
        return Token("other", text, text)
    return Token("call" if after.startswith("(") else "word", text, text)


def rename_calls(formula: str, old: str, new: str) -> str:
    """The formula with one function in place of another. Quoted names and labels stay as they are."""
    return "".join(new if token[:2] == ("call", old) else token.text for token in tokens(formula))


def reveal(text: str, columns: Mapping[str, str]) -> str:
    return ALIAS.sub(lambda match: columns.get(match.group(), match.group()), text).replace(DOT, ".")


def _is_method(call: str) -> bool:
    """Whether it is of a column, as height.mean is, and not of a library, as pd.qcut is."""
    owner, _, rest = call.partition(".")
    return owner not in ("pd", "pandas", "numpy", "math") and hasattr(pd.Series, rest.partition(".")[0])


def _known() -> set[str]:
    from formulaic.transforms import TRANSFORMS

    return {*TRANSFORMS, *FUNCTIONS, *vars(builtins)}


class Aliases:
    """Translates between the columns on offer and their identifiers. `taken` are the outcome's columns."""

    def __init__(self, names: Sequence[str], taken: Sequence[str] = ()) -> None:
        self.alias = {name: f"_c{position}_" for position, name in enumerate(names)}
        self.name = {alias: name for name, alias in self.alias.items()}
        self.taken = taken
        self._absent: list[str] = []

    def hide(self, pieces: Sequence[Token], dot: str = DOT) -> str:
        """The text with aliases for columns, and with `dot` for each dot that is outside all calls."""
        parts: list[str] = []
        in_call: list[bool] = []
        previous = Token("other", "", "")
        for token in pieces:
            if token.text in ("(", "{"):
                in_call.append(token.text == "{" or previous.kind == "call")
            elif token.text in (")", "}"):
                in_call = in_call[:-1]
            parts.append((DOT if any(in_call) else dot) if token.text == "." else self._hidden(token))
            previous = token if token.text.strip() else previous
        return "".join(parts)

    def _hidden(self, token: Token) -> str:
        name = token.value
        is_reserved = token.kind == "word" and (ALIAS.fullmatch(name) or name in (DOT, _ABSENT))
        if name not in self.alias and (token.kind == "column" or is_reserved):
            self._absent.append(name)
            return _ABSENT
        if name in self.alias and token.kind in ("column", "word"):
            if token.text == name:
                self._warn_if_ambiguous(name)
            return self.alias[name]
        if token.kind == "other":
            return name
        # A method of a column, as in age.mean(). A column called np does not hide NumPy.
        for dot in reversed([match.start() for match in re.finditer(r"\.", name)]):
            owner, attribute = name[:dot], name[dot + 1 :].partition(".")[0]
            if owner in self.alias and owner not in ("np", "contr") and hasattr(pd.Series, attribute):
                return self.alias[owner] + name[dot:]
        return _SYNONYMS.get(name, name) if token.kind == "call" else name

    def _warn_if_ambiguous(self, name: str) -> None:
        parts = re.split(rf"\s*[{re.escape(_OPERATORS)}]\s*", name)
        if len(parts) > 1 and all(part in self.alias for part in parts):
            warn(
                "ambiguous_name",
                f"{name!r} in the formula is read as the column of that name. Put it in backticks to say so, "
                f"or put backticks around each of {listing(parts)} to mean those columns.",
                name=name,
            )

    def column(self, text: str) -> str | Code:
        """The column that one hidden expression stands for, or else its code."""
        text = text.strip()
        if text in self.name:
            return self.name[text]
        if DOT in text:
            raise InputError(
                f"{reveal(text, self.name)!r} in the formula uses a dot, which stands for several columns. "
                "It can only be on the right side: as a term, or as an argument of kernel()."
            )
        self.require([text])
        return self.code(text)

    def code(self, text: str) -> Code:
        used = {alias: self.name[alias] for alias in ALIAS.findall(text) if alias in self.name}
        return Code(text, reveal(text, used), used)

    def require(self, texts: Iterable[str], functions: Collection[str] = ()) -> None:
        """Check the names in these hidden expressions, so that one error lists every absent column."""
        known = {*self.name, *_known(), *functions, DOT, _ABSENT}
        absent = [*self._absent, *(name for text in texts for name in self._unknown(text, known))]
        if outcomes := [name for name in absent if name in self.taken]:
            raise InputError(
                f"{outcomes[0]!r} is the outcome, so it cannot also be on the formula's right side."
            )
        if absent := list(dict.fromkeys(absent)):
            names = listing(absent)
            raise InputError(
                f"X has no column {names}, which the formula uses. Add {names} to X, or correct the formula. "
                f"The columns on offer are {listing(self.alias)}."
            )

    def _unknown(self, text: str, known: set[str]) -> Iterator[str]:
        if _WORD.fullmatch(text):
            if text not in (*self.name, DOT, _ABSENT):
                yield text
            return
        nodes = list(ast.walk(self.parse(text)))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)}
        own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        # An option such as bandwidth=paper lacks its quotes, which a later error says.
        options = [node.value for node in nodes if isinstance(node, ast.keyword)]
        for name in (node.id for node in names if node.id not in known | own and node not in options):
            written = next((x for x in tokens(text) if x.value.partition(".")[0] == name), None)
            if written is not None and written.kind == "call" and not _is_method(written.value):
                bins = " For bins, use X.assign(bins=pd.qcut(X['x'], 4)), and write bins in the formula."
                raise InputError(
                    f"The formula calls {written.value}(), which it does not know. NumPy's functions are "
                    "there, as in np.log(x); for any other, compute the column first."
                    + (bins if written.value.endswith("cut") else "")
                )
            yield written.value if written and written.kind == "word" else name

    def parse(self, text: str) -> ast.expr:
        try:
            return ast.parse(text.strip(), mode="eval").body
        except SyntaxError:
            raise InputError(
                f"{reveal(text, self.name).strip()!r} in the formula cannot be read. Put backticks around a "
                "name that has spaces or symbols, and check that it is a column."
            ) from None


def with_powers(text: str, aliases: Aliases) -> str:
    """One expression with ^ as a power, as in R. Between two conditions it stays Python's exclusive or."""
    if "^" not in text:
        return text
    carets = [
        node
        for node in ast.walk(aliases.parse(text))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    ]
    logical = [_is_condition(node.left) and _is_condition(node.right) for node in carets]
    if all(logical):
        return text
    if any(logical):
        raise InputError(f"{reveal(text, aliases.name)!r} uses ^ in two senses. Write ** for a power.")
    # In the text and not the tree, since ** binds more tightly than ^ does.
    return ast.unparse(aliases.parse("".join("**" if x.text == "^" else x.text for x in tokens(text))))


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
        return _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and _is_condition(node.operand))
