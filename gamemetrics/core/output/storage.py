"""Saved results: built-in types and NumPy arrays, with a format number."""

import contextlib
import os
import pickle
import sys
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from gamemetrics._version import __version__
from gamemetrics.core.exceptions import plain
from gamemetrics.games.game import Game

FORMAT = 1
_TAG = "__gamemetrics__"
_SAVABLE: dict[str, type] = {}


def savable(cls: type) -> type:
    """Class decorator: instances are saved as their attributes. The class name is part of the format."""
    _SAVABLE[cls.__name__] = cls
    return cls


def encode(value: Any) -> Any:
    """``value`` in built-in types and NumPy arrays without objects."""
    value = plain(value)
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return {_TAG: "objects", "shape": value.shape, "items": encode(value.ravel().tolist())}
        if value.dtype.kind == "i" and value.size > 100:
            # Codes and periods are most of a table, and nearly always fit in a byte or two.
            narrow = np.min_scalar_type(-max(int(value.max()) + 1, -int(value.min()), 1))
            return {_TAG: "integers", "dtype": value.dtype.str, "values": value.astype(narrow)}
        return value
    if isinstance(value, list | range | set | frozenset):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return tuple(encode(item) for item in value)
    if isinstance(value, Mapping):
        return {_TAG: "dict", "items": [(encode(key), encode(item)) for key, item in value.items()]}
    if isinstance(value, pd.DataFrame):
        columns = [_encode_column(value.iloc[:, j]) for j in range(value.shape[1])]
        return {_TAG: "frame", "index": encode(value.index), "names": encode(value.columns), "columns": columns}
    if isinstance(value, pd.Series):
        return {_TAG: "series", "name": encode(value.name), "frame": encode(value.to_frame(0))}
    if isinstance(value, pd.RangeIndex):
        return {_TAG: "range", "ends": (value.start, value.stop, value.step), "name": encode(value.name)}
    if isinstance(value, pd.Index):
        levels = [_encode_column(pd.Series(value.get_level_values(i))) for i in range(value.nlevels)]
        return {_TAG: "index", "levels": levels, "names": encode(list(value.names))}
    if isinstance(value, pd.Timestamp):
        return {_TAG: "time", "text": value.isoformat()}
    if isinstance(value, Game):
        return {_TAG: "game", "state": encode(value.to_dict())}
    if _SAVABLE.get(type(value).__name__) is type(value):
        return {_TAG: "object", "class": type(value).__name__, "state": encode(vars(value))}
    raise TypeError(f"A {type(value).__name__} cannot be saved. Use numbers, text, lists, dicts or tables.")


def _encode_label(label: Any) -> Any:
    try:
        return encode(label)
    except TypeError:
        return str(label)


def _encode_column(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return {"values": encode(column.to_numpy())}
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return {"codes": codes, "categories": encode(dtype.categories), "ordered": bool(dtype.ordered)}
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # cells that hold lists
        codes, labels = np.arange(len(column)), column
    codes = codes.astype(np.min_scalar_type(-len(labels) - 1))
    return {"codes": codes, "labels": [_encode_label(label) for label in labels], "dtype": str(dtype)}


def _objects(items: list[Any]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items))


def _decode_column(state: dict[str, Any]) -> pd.Series:
    if "values" in state:
        return pd.Series(decode(state["values"]))
    if "categories" in state:
        return pd.Series(pd.Categorical.from_codes(state["codes"], decode(state["categories"]), state["ordered"]))
    column = pd.Series(_objects([*decode(state["labels"]), np.nan])[state["codes"]], dtype=object)
    # pandas 2 has no "str" type that keeps missing values; there text stays as objects.
    if state["dtype"] == "object" or (state["dtype"] == "str" and int(pd.__version__.split(".")[0]) < 3):
        return column
    with contextlib.suppress(TypeError, ValueError):
        return column.astype(state["dtype"])
    return column


def decode(state: Any) -> Any:
    """The inverse of ``encode``."""
    if isinstance(state, list | tuple):
        return type(state)(decode(item) for item in state)
    if not isinstance(state, dict):
        return state
    kind = state[_TAG]
    if kind == "dict":
        return {decode(key): decode(item) for key, item in state["items"]}
    if kind == "integers":
        return state["values"].astype(state["dtype"])
    if kind == "objects":
        return _objects(decode(state["items"])).reshape(state["shape"])
    if kind == "frame":
        index = decode(state["index"])
        frame = pd.DataFrame(dict(enumerate(map(_decode_column, state["columns"]))), index=range(len(index)))
        return frame.set_axis(index).set_axis(decode(state["names"]), axis=1)
    if kind == "series":
        return decode(state["frame"])[0].rename(decode(state["name"]))
    if kind == "range":
        return pd.RangeIndex(*state["ends"], name=decode(state["name"]))
    if kind == "index":
        levels, names = [_decode_column(level) for level in state["levels"]], decode(state["names"])
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    if kind == "time":
        return pd.Timestamp(state["text"])
    if kind == "game":
        return Game.from_dict(decode(state["state"]))
    instance: Any = object.__new__(find_class(state["class"]))
    vars(instance).update(decode(state["state"]))
    return instance


def find_class(name: str) -> Any:
    """A saved class by name. Families load on demand, through the package's public names."""
    package = sys.modules["gamemetrics"]
    if name not in _SAVABLE and not hasattr(package, name):
        raise ValueError(f"The file holds a {name}. Import the module that defines it, then load again.")
    return _SAVABLE.get(name) or getattr(package, name)


def pack(owner: str, content: dict[str, Any]) -> dict[str, Any]:
    """The saved state. The class named ``owner`` has a ``restore(content)`` that rebuilds the results."""
    return {"format": FORMAT, "version": __version__, "class": owner, "content": encode(content)}


def restore(state: dict[str, Any], owner: Any = None) -> Any:
    """Results from a saved state."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']} (gamemetrics {state['version']}), but this version reads "
            f"up to {FORMAT}. Upgrade gamemetrics."
        )
    owner = owner or find_class(state["class"])
    return owner.restore(decode(state["content"]))


# Saved files call the function by this name, whichever release wrote them.
restore.__module__ = "gamemetrics.core.storage"


class _Saved:
    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __reduce__(self) -> Any:
        return restore, (self.state,)


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # NumPy's own pickles name private modules, which moved between versions 1 and 2.
        if type(obj) is np.ndarray:
            return np.ndarray, (obj.shape, obj.dtype.str, bytearray(obj.tobytes()))
        return NotImplemented


def _array(shape: tuple[int, ...], dtype: str, buffer: bytearray) -> Any:
    return np.frombuffer(buffer, dtype).reshape(shape)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        allowed = {("numpy", "ndarray"): _array, (restore.__module__, "restore"): restore}
        if (module, name) not in allowed:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}")
        return allowed[module, name]


def _opened(file: Any, mode: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    return open(file, mode) if isinstance(file, str | os.PathLike) else contextlib.nullcontext(file)


def save(state: dict[str, Any], file: Any) -> None:
    """Write a state to a path or an open binary file. statsmodels' ``load`` reads it too."""
    with _opened(file, "wb") as stream:
        _Pickler(stream, protocol=5).dump(_Saved(state))


def load(fname: Any) -> Any:
    """Open results written by their ``save`` method. Unlike ``pickle.load``, it runs no code from the file.

    Parameters
    ----------
    fname : path or binary file
    """
    with _opened(fname, "rb") as stream:
        try:
            results = _Unpickler(stream).load()
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(
                f"{fname} is damaged or was not written by a gamemetrics save() ({error}). For a file "
                "written with pickle.dump, use pickle.load."
            ) from error
    if not hasattr(results, "save"):
        raise ValueError(f"{fname} holds no gamemetrics results. Open it with the program that wrote it.")
    return results
