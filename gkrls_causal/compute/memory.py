"""The limit on dense matrices, checked before any is allocated."""

from gkrls_causal.exceptions import SizeError

MAX_DENSE_BYTES = 8 * 2**30


def require_memory(n_floats: float, work: str, alternative: str) -> None:
    """Refuse `work` if it would hold `n_floats` doubles at once, and that is past the limit."""
    if 8 * n_floats > MAX_DENSE_BYTES:
        raise SizeError(
            f"{work} needs about {8 * n_floats / 2**30:,.0f} GB of memory, "
            f"over the limit of {MAX_DENSE_BYTES // 2**30} GB. {alternative}"
        )
