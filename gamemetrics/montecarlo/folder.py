"""A study's folder: design.json, and a line of replications.jsonl for each finished replication."""

import functools
import hashlib
import json
import os
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.games import Game
from gamemetrics.montecarlo.replication import Record, Replication

FORMAT = 1


def _is_library(function: types.FunctionType) -> bool:
    """Whether it is installed code, whose insides may change with an upgrade that leaves the design as it is."""
    package = (function.__module__ or "").partition(".")[0]
    file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    return package == "gamemetrics" or package in sys.stdlib_module_names or "site-packages" in file.parts


def describe(value: Any, depth: int = 0) -> Any:
    """The settings inside a simulator or estimator: its arguments, captured values and literal numbers."""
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
        return value.to_dict()["payoffs"]
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
        return hashlib.sha256(repr(np.asarray(value).tolist()).encode()).hexdigest()
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], depth)
    if isinstance(value, types.FunctionType) and not _is_library(value):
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
        design = {
            "format": FORMAT,
            "seed": replication.seed,
            "alpha": replication.alpha,
            "true": true,
            **{key: describe(getattr(replication, key)) for key in ("simulate", "estimate", "tests")},
        }
        self.path.mkdir(parents=True, exist_ok=True)
        if not any(item.name != "design.tmp" for item in self.path.iterdir()):
            (self.path / "design.tmp").write_text(json.dumps(design, indent=1), encoding="utf-8")
            os.replace(self.path / "design.tmp", self.path / "design.json")
        saved, self.records = read_folder(self.path)
        differing = [key for key in design if saved.get(key) != design[key]]
        if not differing and self.records:
            # Changed code shows only by running it.
            first = self.records[min(self.records)]
            differing = (
                [] if _same(first, replication(first["index"])) else [f"the outcome of replication {first['index']}"]
            )
        if differing:
            raise ValueError(
                f"{self.path} was written for another design: {', '.join(differing)} differs. Use a new folder, "
                "or read this one with MonteCarloResults.load."
            )
        self._file = self.path / "replications.jsonl"
        if self._file.exists():
            os.truncate(self._file, self._file.read_bytes().rfind(b"\n") + 1)

    def add(self, record: Record) -> None:
        """Append a finished replication."""
        with self._file.open("ab") as stream:
            stream.write(json.dumps(record).encode() + b"\n")


def _same(saved: Record, again: Record) -> bool:
    for key in ("params", "bse", "pvalues"):
        if list(saved[key]) != list(again[key]):
            return False
        # A failed fit stops at an arbitrary point, which may depend on the machine.
        numbers = [list(record[key].values()) for record in (saved, again)]
        if saved["status"] == "ok" and not np.allclose(numbers[0], numbers[1], rtol=1e-4, atol=1e-8, equal_nan=True):
            return False
    return bool(saved["status"] == again["status"])
