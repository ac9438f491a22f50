"""The package's errors and warnings."""


class GKRLSError(Exception):
    """Base class of every error that the package raises.

    Examples
    --------
    >>> from gkrls_causal import GKRLSError, dml_ate
    >>> try:
    ...     dml_ate([1.5, 2.5], [0, 1, 1], [[1], [2], [3]])
    ... except GKRLSError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(GKRLSError, ValueError):
    """An argument cannot be used as given.

    Examples
    --------
    >>> from gkrls_causal import InputError, kbal_weights
    >>> try:
    ...     kbal_weights([[1], [2]], [0, 1], estimand="all")
    ... except InputError as error:
    ...     print(error)
    estimand must be one of 'att', 'atc', 'ate'; got 'all'.
    """


class InputTypeError(InputError, TypeError):
    """An argument is of a type that cannot be used."""


class SizeError(InputError):
    """The work asked for is past a documented limit on size.

    Examples
    --------
    >>> import numpy as np
    >>> from gkrls_causal import SizeError, krls
    >>> x = np.linspace(0, 1, 100_000)
    >>> try:
    ...     krls(x[:, None], x**2)
    ... except SizeError as error:
    ...     print(error)
    Exact KRLS on 100,000 rows ... Pass sketch='subsample', or use gkrls.
    """


class ConvergenceError(GKRLSError, RuntimeError):
    """A solver found no answer that could be reported.

    Examples
    --------
    >>> from gkrls_causal import ConvergenceError, GKRLSError
    >>> issubclass(ConvergenceError, GKRLSError)  # So one except clause catches all our errors.
    True
    """


class GKRLSWarning(UserWarning):
    """Base class of every warning that the package gives.

    Examples
    --------
    >>> import warnings
    >>> from gkrls_causal import GKRLSWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", GKRLSWarning)  # Calls in this block stop at any of our warnings.
    """


class DataWarning(GKRLSWarning):
    """The data were usable, but something about them deserves a look.

    Examples
    --------
    >>> import warnings
    >>> from gkrls_causal import DataWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", DataWarning)  # A result still lists them in its warnings.
    """


class ConvergenceWarning(GKRLSWarning):
    """A solver stopped short of its tolerance.

    Examples
    --------
    >>> import warnings
    >>> from gkrls_causal import ConvergenceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ConvergenceWarning)  # It is an error in this block.
    """


class OverlapWarning(GKRLSWarning):
    """The arms differ too much for the estimate to rest on data alone.

    Examples
    --------
    >>> import warnings
    >>> from gkrls_causal import OverlapWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", OverlapWarning)  # Poor overlap in this block is an error.
    """
