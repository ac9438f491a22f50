"""Findings. Summaries and warnings are made from them, and code reads their `code`, never their words."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from gkrls_causal.exceptions import DataWarning, GKRLSWarning

Heading: TypeAlias = Literal["Caution", "Estimand", "Result", "Rows", "Method", "Intervals", "Note"]
HEADINGS: tuple[Heading, ...] = get_args(Heading)
"""The labels of a summary's lines, in their order."""

_PACKAGE = str(Path(__file__).parents[1])
_records: ContextVar[tuple[list["Finding"], ...]] = ContextVar("records of warnings", default=())
_once: ContextVar[bool] = ContextVar("whether a code warns only once", default=False)
_subject: ContextVar[str] = ContextVar("what begins each warning", default="")


@dataclass(frozen=True)
class Finding:
    """One thing that a fit found or did. A result lists them in its `findings`.

    Attributes
    ----------
    code : str
        A short name, such as "poor_overlap". Test this, since the wording may change.
    level : {"warning", "caveat", "note"}
        A warning was also raised as one. A caveat changes how the numbers read, so `compare` repeats it.
    message : str
        The finding in words.
    values : mapping
        The numbers and names that the message reports.
    label : str
        The line of the summary on which it is printed.
    private : tuple of str
        The words of the message that quote the data, such as a cluster's label. `save` leaves them out.

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import dml_pliv
    >>> z, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> result = dml_pliv(z + noise**2, z + noise, z)
    >>> [finding.values["n"] for finding in result.findings if finding.code == "rows"]
    [200]
    """

    code: str
    level: Literal["warning", "caveat", "note"]
    message: str
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)
    label: Heading = "Note"
    private: tuple[str, ...] = field(default=(), compare=False, repr=False)


def note(label: Heading, code: str, message: str, /, **values: object) -> Finding:
    return Finding(code, "note", message, _plain(values), label)


def caveat(label: Heading, code: str, message: str, /, **values: object) -> Finding:
    return Finding(code, "caveat", message, _plain(values), label)


def warn(
    code: str,
    message: str,
    category: type[GKRLSWarning] = DataWarning,
    /,
    *,
    private: Iterable[str] = (),
    **values: object,
) -> Finding:
    """Warn, pointing at the first caller outside the package. It is recorded even if it is filtered out."""
    message = _subject.get() + message
    finding = Finding(code, "warning", message, _plain(values), "Caution", tuple(filter(None, private)))
    if _once.get() and any(each.code == code for record in _records.get() for each in record):
        return finding
    for record in _records.get():
        if finding not in record:
            record.append(finding)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return finding


@contextmanager
def recorded_warnings() -> Iterator[list[Finding]]:
    """A list that fills with the distinct warnings of the enclosed work. They are still raised as usual."""
    record: list[Finding] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


@contextmanager
def once_for_each_code(applies: bool = True) -> Iterator[None]:
    """For work that is done over and over on nearly the same rows, as for each imputation."""
    token = _once.set(applies)
    try:
        yield
    finally:
        _once.reset(token)


@contextmanager
def concerning(part: str) -> Iterator[None]:
    """For work on a part of the rows, such as "group 'a'", which its warnings then name."""
    token = _subject.set(f"In the {part}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def merged(*groups: Iterable[Finding | None]) -> tuple[Finding, ...]:
    """Each finding once, in the order of first appearance. None stands for nothing to say."""
    return tuple(dict.fromkeys(finding for group in groups for finding in group if finding))


def warnings_among(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    return tuple(finding for finding in findings if finding.level == "warning")


def _plain(value: Any) -> Any:
    """As Python's own numbers and lists, which print and save plainly."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value
