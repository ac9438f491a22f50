"""The members of the bags of products and of directions.

Training set k leaves out cell k. Its bag has a member for each of four further parts that is left out too.
With five cells those parts are the other cells, so that each member serves two sets.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.engine.adaptive.mars import Bins, Products, select_products
from gkrls_causal.engine.adaptive.projection_pursuit import DirectionFit, has_directions, learn_directions
from gkrls_causal.engine.adaptive.training_sample import TrainingSample

N_PARTS = 4
_FEWEST_ROWS = 30

Key: TypeAlias = tuple[int, int]
Fitted = TypeVar("Fitted")


class Member(NamedTuple, Generic[Fitted]):
    fit: Fitted
    predictions: Vector
    """For the whole sample, with the plain columns."""


class Members:
    """Row i is held out of set `sets[i]`, and set k trains on the rows `trains[k]`."""

    def __init__(
        self, sample: TrainingSample, sets: Indices, trains: Sequence[Indices], parts: Indices, seed: int
    ) -> None:
        self.sample, self.sets, self.trains, self.seed = sample, sets, trains, seed
        self.bins, paired = Bins.of(sample.x), len(trains) == N_PARTS + 1
        paired = paired and all(len(rows) == np.sum(sets != k) for k, rows in enumerate(trains))
        self.keys = [
            [(min(k, j), max(k, j)) for j in range(len(trains)) if j != k]
            if paired
            else [(k, j) for j in range(N_PARTS)]
            for k in range(len(trains))
        ]
        """Of each set's members."""
        self.rows = {
            key: trains[key[0]][(sets if paired else parts)[trains[key[0]]] != key[1]]
            for each in self.keys
            for key in each
        }
        self.products: dict[Key, Member[Products]] = {}
        self.directions: dict[Key, Member[DirectionFit]] = {}

    def fit_pilots_beside(self, other_work: Callable[[], Fitted]) -> Fitted:
        """Two members with different held-out rows show whether the rest are worth their time."""
        pilots = [self.keys[0][0], self.keys[min(2, len(self.keys) - 1)][2]]
        if min(map(len, self.rows.values())) < _FEWEST_ROWS:
            pilots = []
        turns = bool(pilots) and all(has_directions(self.sample, rows) for rows in self.rows.values())
        return cast(Fitted, _run([other_work, *self._jobs(pilots, pilots if turns else [], 2)])[0])

    def fit_the_rest(self, wants_products: bool, wants_directions: bool) -> None:
        """A kind that is not wanted loses its pilots too."""
        if not wants_products:
            self.products = {}
        if not wants_directions:
            self.directions = {}
        most = max((len(x.fit.directions.loadings) for x in self.directions.values()), default=0)
        products, directions = (
            [key for key in self.rows if key not in found] if found else []
            for found in (self.products, self.directions)
        )
        _run(self._jobs(products, directions, most))

    def _jobs(
        self, products: Iterable[Key], directions: Iterable[Key], most: int
    ) -> list[Callable[[], None]]:
        return [
            *(partial(self._add_products, key) for key in products),
            *(partial(self._add_directions, key, most) for key in directions),
        ]

    def _add_products(self, key: Key) -> None:
        sample, rng = self.sample, np.random.default_rng([self.seed, *key])
        found, plain = select_products(sample.take(self.rows[key]), self.bins, rng)
        self.products[key] = Member(found, found(sample.x) + plain @ sample.plain)

    def _add_directions(self, key: Key, most: int) -> None:
        found = learn_directions(
            self.sample.take(self.rows[key]), most, np.random.default_rng([self.seed, *key])
        )
        self.directions[key] = Member(found, found.fitted(self.sample))


def _run(jobs: Sequence[Callable[[], object]]) -> list[object]:
    return list(parallel_map(lambda job: job(), jobs, "selections"))
