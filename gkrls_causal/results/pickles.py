"""A pickle records the version that made it, and says so when another version loads it."""

from collections.abc import Callable

from gkrls_causal import version
from gkrls_causal.exceptions import GKRLSWarning
from gkrls_causal.findings.records import warn

_KEY = "_saved_by"


def check_version(saved_by: str) -> None:
    """Pickles call this by name, so it must stay in this module."""
    if saved_by != version.__version__:
        warn(
            "other_version",
            f"This was pickled by gkrls-causal {saved_by}, and is being loaded by {version.__version__}. "
            "It may fail, or give wrong answers. Unpickle it with its own release, and keep it with save().",
            GKRLSWarning,
        )


class _Stamp:
    """It is checked once for a whole pickle, however many objects hold it."""

    def __reduce__(self) -> tuple[Callable[[str], None], tuple[str]]:
        return check_version, (version.__version__,)


_STAMP = _Stamp()


class Versioned:
    """A base of every result and model."""

    def __getstate__(self) -> dict[str, object]:
        # The stamp is first, so that its warning comes before any error from a part that has since changed.
        return {_KEY: _STAMP, **vars(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        del vars(self)[_KEY]
