"""A treatment that the covariates all but fix."""

from gkrls_causal.exceptions import OverlapWarning, warn

_NEARLY_DETERMINED = 0.05


def warn_if_determined(title: str, unexplained: float) -> list[str]:
    """Warn if only this share of a treatment's variance is left. Returns the words for a footer."""
    if unexplained >= _NEARLY_DETERMINED:
        return []
    found = f"The covariates nearly determine {title}: they explain {1 - unexplained:.1%} of its variance."
    warn(
        f"{found} The estimate rests on the little that is left, and small errors in the nuisances can move "
        "it far. Check X for instruments, and for variables measured after treatment.",
        OverlapWarning,
    )
    return [found]
