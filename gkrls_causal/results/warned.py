"""Keeping warnings with the results that they concern."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from gkrls_causal.findings.records import merged, recorded_warnings, warnings_among

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def keeps_warnings(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Put the call's warnings on its result, a dataclass. A method passes its owner's warnings on too."""
    is_method = next(iter(signature(call).parameters)) == "self"

    @wraps(call)
    def keeping(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with recorded_warnings() as raised:
            result: Any = call(*arguments, **options)
        owner = arguments[0] if is_method else None
        inherited = warnings_among(getattr(owner, "findings_", getattr(owner, "findings", ())))
        kept: Result = replace(result, findings=merged(inherited, result.findings, raised))
        return kept

    return keeping
