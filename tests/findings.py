"""Asking what a fit found, by code and not by wording."""

import warnings
from contextlib import contextmanager

from gkrls_causal.findings.records import recorded_warnings


def findings_of(result):
    return result.parts[2] if isinstance(result, str) else result.findings


def codes(result, level=None):
    return [x.code for x in findings_of(result) if level in (None, x.level)]


def finding(result, code):
    """The first finding with this code, of which there must be one."""
    found = [x for x in findings_of(result) if x.code == code]
    assert found, f"no {code!r} among {codes(result)}"
    return found[0]


@contextmanager
def warns(code):
    """The enclosed work raises a warning with this code. Gives a list that then holds those warnings."""
    found = []
    with recorded_warnings() as raised, warnings.catch_warnings(action="ignore"):
        yield found
    found += [x for x in raised if x.code == code]
    assert found, f"no {code!r} among {[x.code for x in raised]}"
