"""Values as JSON. Whatever JSON lacks is an object with a "tag", and the fields that its `Codec` lists."""

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Array
from gkrls_causal.exceptions import InputError
from gkrls_causal.results.grids import Held
from gkrls_causal.results.summary import Numbers


class Codec(NamedTuple):
    """How to take one kind of value apart into named fields, and to put it together again.

    The `kind` is an exact class, or for a bound method or a partial its function.
    """

    kind: object
    fields: Callable[[Any], Mapping[str, object]]
    build: Callable[..., object]


class Encoder:
    def __init__(self, parts: Mapping[str, Codec]) -> None:
        self.parts, self.tags = parts, {part.kind: tag for tag, part in parts.items()}
        self.arrays: list[Array] = []
        # Each value is kept, since the id of one that was freed could be used again.
        self._seen: dict[int, tuple[object, dict[str, object], int]] = {}

    def __call__(self, value: Any) -> object:
        if isinstance(value, np.number | np.bool_):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"tag": "float", "text": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) is list:
            return [self(each) for each in value]
        if type(value) is dict and all(type(key) is str and key != "tag" for key in value):
            return {key: self(each) for key, each in value.items()}
        if id(value) in self._seen:
            _, first, number = self._seen[id(value)]
            first["id"] = number
            return {"tag": "same", "as": number}
        encoded = self._tagged(value)
        self._seen[id(value)] = value, encoded, len(self._seen)
        return encoded

    def _tagged(self, value: Any) -> dict[str, object]:
        if type(value) is np.ndarray and value.dtype.kind in "biuf":
            self.arrays.append(value)
            return {"tag": "array", "number": len(self.arrays) - 1}
        tag = self.tags.get(type(value))
        if tag is None and callable(value):
            tag = self.tags.get(getattr(value, "__func__", getattr(value, "func", None)))
        if tag is None:
            raise InputError(
                f"This cannot be saved, because it holds a {type(value).__name__}. Labels must be text, "
                "numbers, dates, periods or intervals, and a formula's own objects cannot be kept."
            )
        return {"tag": tag, **{name: self(each) for name, each in self.parts[tag].fields(value).items()}}


class Decoder:
    def __init__(self, parts: Mapping[str, Codec], arrays: list[Array]) -> None:
        self.builds = {tag: part.build for tag, part in parts.items()}
        self._seen: dict[int, object] = {}
        self.builds |= {
            "float": lambda text: float(text),
            "array": lambda number: arrays[number],
            "same": lambda **fields: self._seen[fields["as"]],
        }

    def __call__(self, encoded: Any) -> Any:
        if isinstance(encoded, list):
            return [self(each) for each in encoded]
        if not isinstance(encoded, dict):
            return encoded
        fields = {name: self(each) for name, each in encoded.items()}
        if "tag" not in fields:
            return fields
        tag, number = fields.pop("tag"), fields.pop("id", None)
        if tag not in self.builds:
            raise newer(tag)
        value = self.builds[tag](**fields)
        if number is not None:
            self._seen[number] = value
        return value


def newer(name: object) -> InputError:
    return InputError(
        f"The file has a part, {name!r}, that this release does not know. Upgrade gkrls-causal to open a "
        "newer file."
    )


def _collection(kind: Callable[[Any], object]) -> Codec:
    return Codec(kind, lambda x: {"items": list(x)}, lambda items: kind(items))


def _written(kind: Any, parse: Callable[[str], object]) -> Codec:
    return Codec(kind, lambda x: {"text": str(x)}, lambda text: parse(text))


def _column(column: pd.Series | pd.Index) -> dict[str, object]:
    """Other dtypes are inferred again from the values."""
    dtype = str(column.dtype)
    return {"values": column.tolist(), "dtype": dtype if dtype in ("float64", "Int64", "object") else None}


def _frame_fields(frame: pd.DataFrame) -> dict[str, object]:
    counts_rows = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    return {
        "names": list(frame.columns),
        "columns": [_column(column) for _, column in frame.items()],
        "index": None if counts_rows else {"values": frame.index.tolist(), "name": frame.index.name},
    }


def _frame(names: list[object], columns: list[dict[str, Any]], index: dict[str, Any] | None) -> pd.DataFrame:
    frame = pd.DataFrame({j: pd.Series(x["values"], dtype=x["dtype"]) for j, x in enumerate(columns)})
    frame = frame.set_axis(names, axis=1)
    return frame if index is None else frame.set_axis(pd.Index(index["values"], name=index["name"]))


PLAIN = {
    "tuple": _collection(tuple),
    "held": _collection(Held),
    "set": Codec(frozenset, lambda x: {"items": sorted(x)}, lambda items: frozenset(items)),
    "labels": Codec(np.ndarray, lambda x: {"items": list(x)}, lambda items: np.array(items)),
    "mapping": Codec(
        dict, lambda x: {"items": [list(pair) for pair in x.items()]}, lambda items: dict(items)
    ),
    "missing": Codec(type(pd.NA), lambda _: {}, lambda: pd.NA),
    "bytes": Codec(bytes, lambda x: {"text": x.hex()}, lambda text: bytes.fromhex(text)),
    "decimal": _written(Decimal, Decimal),
    "date": _written(datetime.date, datetime.date.fromisoformat),
    "time": _written(datetime.time, datetime.time.fromisoformat),
    "datetime": _written(datetime.datetime, datetime.datetime.fromisoformat),
    "timestamp": _written(pd.Timestamp, pd.Timestamp),
    "duration": _written(pd.Timedelta, pd.Timedelta),
    "period": Codec(
        pd.Period,
        lambda x: {"ordinal": x.ordinal, "frequency": x.freqstr},
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    "interval": Codec(
        pd.Interval, lambda x: {"left": x.left, "right": x.right, "closed": x.closed}, pd.Interval
    ),
    "frame": Codec(pd.DataFrame, _frame_fields, _frame),
    "series": Codec(
        pd.Series,
        lambda x: {"frame": pd.DataFrame(x), "name": x.name},
        lambda frame, name: frame.iloc[:, 0].rename(name),
    ),
    "numbers": Codec(
        Numbers,
        lambda x: {"between": x.template.split("{}"), "values": x.values, "column": x.column},
        lambda between, values, column: Numbers(
            "{}".join(text.replace("{", "{{").replace("}", "}}") for text in between), values, column
        ),
    ),
}
