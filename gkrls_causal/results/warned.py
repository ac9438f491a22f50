"""Keeping warnings with the results that they concern."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from gkrls_causal.exceptions import recorded_warnings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def keeps_warnings(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Put the call's warnings on its result, a dataclass. A method passes its owner's warnings on too."""
    is_method = "." in call.__qualname__

    @wraps(call)
    def keeping(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with recorded_warnings() as raised:
            result: Any = call(*arguments, **options)
        owner = arguments[0] if is_method else None
        inherited = getattr(owner, "warnings_", getattr(owner, "warnings", ()))
        kept: Result = replace(result, warnings=tuple(dict.fromkeys([*inherited, *result.warnings, *raised])))
        return kept

    return keeping
