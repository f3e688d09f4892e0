"""A study's folder: design.json, and a line of replications.jsonl for each finished replication.

Beside them, settings.json guards against resuming with other settings. A folder may lack it, and reads the same.
"""

import functools
import hashlib
import json
import os
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.games import Game
from gamemetrics.montecarlo.replication import OK, Record, Replication
from gamemetrics.montecarlo.settings import is_library, settings

FORMAT = 1
# How many replications are run again where the settings that wrote them are not on record.
_PROBES = 12


def describe(value: Any, depth: int = 0) -> Any:
    """The outline of a function that design.json holds. It is part of the format; ``settings`` sees more."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | str):
        return repr(value)
    if depth > 6:
        return None
    if isinstance(value, Mapping):
        return {str(key): describe(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, depth + 1) for item in value]
    if isinstance(value, Game):
        return value.to_dict()["payoffs"] if value.aggregate is None else describe(value.aggregate.definition(), depth)
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
        return hashlib.sha256(repr(np.asarray(value).tolist()).encode()).hexdigest()
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], depth)
    if isinstance(value, types.FunctionType) and not is_library(value.__module__):
        code = value.__code__
        seen = {name: value.__globals__[name] for name in code.co_names if name in value.__globals__}
        seen.update(zip(code.co_freevars, (cell.cell_contents for cell in value.__closure__ or ()), strict=True))
        # Functions from other modules are libraries, whose insides are not the user's design.
        own = {
            k: v
            for k, v in seen.items()
            if not callable(v) or getattr(v, "__module__", "") in (value.__module__, "functools")
        }
        numbers = sorted(item for item in code.co_consts if isinstance(item, float))
        return describe([own, value.__defaults__, value.__kwdefaults__, numbers], depth)
    return None


def read_folder(folder: Any) -> tuple[dict[str, Any], dict[int, Record]]:
    """The design and the finished replications."""
    path = Path(folder)
    try:
        design = json.loads((path / "design.json").read_text(encoding="utf-8"))
        version = design["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} holds no readable design.json, so it is no study's folder. Use an empty one."
        ) from error
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, but this version reads up to {FORMAT}. Upgrade gamemetrics.")
    file, records = path / "replications.jsonl", {}
    # What follows the last line break was cut off by a kill, and is run again.
    for number, line in enumerate(file.read_bytes().split(b"\n")[:-1] if file.exists() else [], 1):
        try:
            record = json.loads(line)
            records[record["index"]] = record
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"Line {number} of {file} is damaged. Delete that line and it will be run again."
            ) from error
    return design, records


class Folder:
    """Opens a folder for a study, refusing one that another design wrote."""

    def __init__(self, folder: Any, replication: Replication, true: dict[str, float]) -> None:
        self.path = Path(folder)
        functions = {key: getattr(replication, key) for key in ("simulate", "estimate", "tests")}
        study = {"format": FORMAT, "seed": replication.seed, "alpha": replication.alpha, "true": true}
        design, current = {**study, **{key: describe(value) for key, value in functions.items()}}, settings(functions)
        self.path.mkdir(parents=True, exist_ok=True)
        if not any(item.name != "design.tmp" for item in self.path.iterdir()):
            self._write("design.json", design)
        saved, self.records = read_folder(self.path)
        earlier = self._earlier_settings()
        if not self.records:
            self._write("design.json", design)
        else:
            # As text, in which a true value of NaN equals itself.
            for key in study if earlier else design:
                if json.dumps(saved.get(key), sort_keys=True) != json.dumps(design[key], sort_keys=True):
                    raise self._refusal(f"{key} differs")
            self._check_settings(earlier, current)
            # Code inside libraries, and whatever else the settings miss, shows only by running it.
            for index in _probes(self.records, 1 if earlier.keys() == current.keys() else _PROBES):
                if not _same(self.records[index], replication(index)):
                    raise self._refusal(f"the outcome of replication {index} differs")
        if not self.records or not earlier:
            self._write("settings.json", current)
        self._file = self.path / "replications.jsonl"
        if self._file.exists():
            os.truncate(self._file, self._file.read_bytes().rfind(b"\n") + 1)

    def _write(self, name: str, content: Mapping[str, Any]) -> None:
        (self.path / "design.tmp").write_text(json.dumps(content, indent=1), encoding="utf-8")
        os.replace(self.path / "design.tmp", self.path / name)

    def _earlier_settings(self) -> dict[str, str]:
        file = self.path / "settings.json"
        try:
            return dict(json.loads(file.read_text(encoding="utf-8"))) if file.exists() else {}
        except (ValueError, TypeError) as error:
            raise ValueError(f"{file} is damaged. Delete it, and replications are run again as a check.") from error

    def _check_settings(self, earlier: dict[str, str], current: dict[str, str]) -> None:
        # What only one side has is an attribute that was filled in later, or code for another version of Python.
        for name, value in current.items():
            if earlier.get(name, value) != value:
                raise self._refusal(
                    f"{name} was {earlier[name]} and is {value}",
                    " If that changes no result, delete its settings.json.",
                )

    def _refusal(self, reason: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"{self.path} was written for another design: {reason}. Use a new folder, or read this one with "
            f"MonteCarloResults.load.{remedy}"
        )

    def add(self, record: Record) -> None:
        """Append a finished replication."""
        with self._file.open("ab") as stream:
            stream.write(json.dumps(record).encode() + b"\n")


def _probes(records: dict[int, Record], most: int) -> list[int]:
    """Replications to run again: the first that worked, then the extremes, where a changed cap or rule shows."""
    chosen = [min(records, key=lambda index: (records[index]["status"] != OK, index))]
    if most > 1:
        chosen += {record["status"]: index for index, record in records.items()}.values()
        for key in ("params", "pvalues"):
            table = pd.DataFrame([record[key] for record in records.values()], index=list(records), dtype=float)
            chosen += [end for _, x in table.dropna(axis=1, how="all").items() for end in (x.idxmax(), x.idxmin())]
    return [int(index) for index in dict.fromkeys([*chosen, *records])][:most]


def _same(saved: Record, again: Record) -> bool:
    for key in ("params", "bse", "pvalues"):
        if list(saved[key]) != list(again[key]):
            return False
        # A failed fit stops at an arbitrary point, which may depend on the machine.
        numbers = [list(record[key].values()) for record in (saved, again)]
        if saved["status"] == "ok" and not np.allclose(numbers[0], numbers[1], rtol=1e-4, atol=1e-8, equal_nan=True):
            return False
    return bool(saved["status"] == again["status"])
