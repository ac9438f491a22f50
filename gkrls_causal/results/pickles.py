"""A pickle records the version that made it, and says so when another version loads it."""

from collections.abc import Callable

from gkrls_causal import version
from gkrls_causal.exceptions import GKRLSWarning
from gkrls_causal.findings.records import warn

_KEY = "_saved_by"
_UNRECORDED = "0.2.0 or earlier"


def _message(saved_by: str) -> str:
    return (
        f"This was saved by gkrls-causal {saved_by}, and is being loaded by {version.__version__}. It may "
        "fail to load, or give wrong answers. Fit it again, or load it with the version that saved it."
    )


def check_version(saved_by: str) -> str:
    """Pickles call this by name, so it must stay in this module."""
    if saved_by != version.__version__:
        warn("untyped", _message(saved_by), GKRLSWarning)
    return saved_by


class _Stamp:
    """It is loaded as the text of a version, and once for a whole pickle, however many objects hold it."""

    def __reduce__(self) -> tuple[Callable[[str], str], tuple[str]]:
        return check_version, (version.__version__,)


_STAMP = _Stamp()


class Versioned:
    """A base of every result and model."""

    def __getstate__(self) -> dict[str, object]:
        # The stamp is first, so that its warning comes before any error from a part that has since changed.
        return {_KEY: _STAMP, **vars(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        own = vars(self)
        own.update(state)
        saved_by = own.pop(_KEY) if _KEY in own else check_version(_UNRECORDED)
        # A shallow copy passes the stamp itself.
        if isinstance(saved_by, str) and saved_by != version.__version__:
            for name in ():
                if isinstance(earlier := own.get(name), tuple):
                    own[name] = (*earlier, _message(saved_by))
