"""The `save` method that every result and fitted model has."""

from importlib import import_module
from os import PathLike


class Saveable:
    def save(self, path: str | PathLike[str], *, with_rows: bool = False) -> None:
        """Write this to one file, which `gkrls_causal.load` opens in this release and in later ones.

        The file holds the estimates, the summary and what is needed to predict, but not the training rows.
        A kernel's landmarks are rows of covariates, and they are in it.

        Parameters
        ----------
        path : str or path
            The file's exact name. A file that is already there is replaced only once the new one is whole.
        with_rows : bool, default False
            An exact kernel needs every training row to predict, and its coefficients give
            away the outcomes. Such a model is refused unless this is true.
        """
        # `storage` knows every kind of result, so it cannot be imported until they all have been.
        import_module("gkrls_causal.storage.records").save(self, path, with_rows)
