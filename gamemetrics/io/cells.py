"""Rows of text, gathered compactly and turned into typed columns."""

import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from gamemetrics.core.data.columns import combine, first_rows
from gamemetrics.core.exceptions import MissingDataWarning, warn
from gamemetrics.core.typing import Array
from gamemetrics.io.files import TextFile

_CHUNK = 100_000
# Among numbers these mean missing; among words they may be answers.
_ABSENT = frozenset({"", "-", "NA", "N/A", "#N/A", "NaN", "nan", "None", "NULL", "null"})


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    # Leading zeros mark a code, and so do more digits than a float holds.
    whole = rf"(?:0|[1-9]\d{{0,14}}|[1-8]\d{{15}}|[1-9]\d{{0,2}}(?:[{group}\xa0\u202f]\d{{3}})+(?=[{point}]))"
    return re.compile(rf"[-+]?(?:(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?|inf)", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_LIKE = re.compile(r"[-+−($€£ ]*(?:[1-9]|0(?!\d))[\d.,'’ \xa0\u202f]*(?:[eE][-+]?\d+)?[-)%$€£ ]*")


@dataclass
class _Column:
    """Row ``i`` holds ``labels[codes[i]]``."""

    codes: Array
    labels: list[str]

    def numeric_with(self, decimal: str) -> bool:
        present = [label for label in self.labels if label not in _ABSENT]
        return all(map(_NUMBER[decimal].fullmatch, present)) and (bool(present) or self.labels == [""])

    def first_row(self, label: str) -> int:
        return int(np.argmax(self.codes == self.labels.index(label)))


class Cells:
    """Collects rows whose header may change, keeping each distinct text of a chunk once."""

    def __init__(self, file: TextFile, delimiter: str) -> None:
        self.file, self.delimiter = file, delimiter
        self.lines: list[int] = []
        self._header: tuple[str, ...] = ()
        self._pending: list[str] = []
        self._texts: list[Array] = [np.array([""], dtype=object)]
        self._n_texts = 1
        self._parts: dict[str, list[tuple[int, Array]]] = {}

    def start_block(self, header: Sequence[str]) -> None:
        """The rows that follow have these columns."""
        if tuple(header) != self._header:
            self._flush()
            self._header = tuple(header)
            for name in header:
                self._parts.setdefault(name, [])

    def add(self, line: int, row: Sequence[str]) -> None:
        """A row with one cell per column."""
        self.lines.append(line)
        self._pending += row
        if len(self._pending) > _CHUNK:
            self._flush()

    def _flush(self) -> None:
        if self._pending:
            codes, texts = pd.factorize(np.array(self._pending, dtype=object))
            codes = (codes + self._n_texts).astype(np.int32).reshape(-1, len(self._header))
            for name, column in zip(self._header, codes.T, strict=True):
                self._parts[name].append((len(self.lines) - len(codes), column))
            self._texts.append(texts)
            self._n_texts, self._pending = self._n_texts + len(texts), []

    def _columns(self) -> dict[str, _Column]:
        self._flush()
        texts, columns = np.concatenate(self._texts), {}
        for name, parts in self._parts.items():
            where = np.zeros(len(self.lines), dtype=np.int32)
            for start, part in parts:
                where[start : start + len(part)] = part
            codes, used = pd.factorize(where)
            merged, labels = pd.factorize(np.array([text.strip() for text in texts[used]], dtype=object))
            columns[name] = _Column(merged.astype(np.int32)[codes], labels.tolist())
        return columns

    def table(self, text: Collection[str], decimal: str | None) -> pd.DataFrame:
        """The typed table, indexed by line. Columns named in ``text`` never become numbers."""
        columns = self._columns()
        candidates = {name: column for name, column in columns.items() if name not in text}
        decimal = decimal or self._decimal_mark(candidates)
        typed, doubts = {}, []
        for name, column in columns.items():
            if name in candidates and column.numeric_with(decimal):
                typed[name] = narrow(np.array([_to_float(label, decimal) for label in column.labels])[column.codes])
                continue
            typed[name] = np.array([label or np.nan for label in column.labels], dtype=object)[column.codes]
            if name in candidates and (odd := _spoiler(column, decimal)):
                doubts.append(f"{name!r} because of {odd!r} on line {self.lines[column.first_row(odd)]}")
        if doubts:
            warn(
                f"{self.file.path}: columns that hold mostly numbers are kept as text: {'; '.join(doubts[:5])}"
                f"{'; ...' * (len(doubts) > 5)}. If a spreadsheet reformatted them, read the original export.",
                MissingDataWarning,
            )
        return pd.DataFrame(typed, index=pd.Index(self.lines, dtype=np.int64), copy=False)

    def _decimal_mark(self, columns: dict[str, _Column]) -> str:
        """The mark that the file's numbers use. Where it could be either, the user must say."""
        seen: dict[str, list[tuple[str, str]]] = {".": [], ",": []}
        for name, column in columns.items():
            for mark, examples in seen.items():
                marked = [label for label in column.labels if mark in label]
                if marked and column.numeric_with(mark):
                    examples.append((name, next((x for x in marked if not _THOUSANDS.fullmatch(x)), marked[0])))
        sure = {mark: [pair for pair in seen[mark] if not _THOUSANDS.fullmatch(pair[1])] for mark in seen}
        if self.delimiter == "," or not (seen[","] or seen["."]):
            return "."
        if bool(sure["."]) != bool(sure[","]):
            return "." if sure["."] else ","
        if not seen[","] and self.delimiter != ";":
            return "."
        name, label = (sure[","] or seen[","] or seen["."])[0]
        rival = f", but {sure['.'][0][0]!r} has {sure['.'][0][1]!r}" if sure["."] else ", which may mark thousands"
        raise self.file.error(
            self.lines[columns[name].first_row(label)], f"{name!r} has {label!r}{rival}. Pass decimal='.' or ','."
        )


def _to_float(label: str, decimal: str) -> float:
    if label in _ABSENT:
        return np.nan
    grouping = "," if decimal == "." else "."
    return float("".join(label.split()).replace(grouping, "").replace(decimal, "."))


def _spoiler(column: _Column, decimal: str) -> str | None:
    """In a column of mostly numbers, the first value that is none."""
    counts = np.bincount(column.codes, minlength=len(column.labels))
    present = np.array([label not in _ABSENT for label in column.labels])
    like = np.array([_NUMBER_LIKE.fullmatch(label) is not None for label in column.labels])
    odd = [label for label in column.labels if label not in _ABSENT and not _NUMBER[decimal].fullmatch(label)]
    codes = odd and all(label.isdigit() for label in odd)
    return odd[0] if odd and not codes and 2 * counts[like].sum() >= counts[present].sum() else None


def narrow(values: Array) -> Array:
    """Whole numbers as integers, so that the type does not depend on whether a file says 3 or 3.0."""
    whole = (np.abs(values) < 2**53).all() and (values == np.trunc(values)).all()
    return values.astype(np.int64) if whole else values


def stack(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables one below another. A column that is text in one becomes text in all."""
    words = {name for table in tables for name in table if not types.is_numeric_dtype(table[name])}
    alike = [
        table.assign(**{name: _as_text(table[name]) for name in words.intersection(table.columns)}) for table in tables
    ]
    return pd.concat(alike, sort=False) if len(tables) > 1 else tables[0]


def _as_text(column: pd.Series) -> pd.Series:
    if types.is_numeric_dtype(column):
        column = column.map("{:.15g}".format, na_action="ignore")
    return column.astype(object)


def tidy(table: pd.DataFrame) -> pd.DataFrame:
    """A plain index, and the types that the remaining rows call for."""
    table = table.reset_index(drop=True).infer_objects()
    floats = {name: narrow(table[name].to_numpy()) for name in table if table[name].dtype == float}
    empty = {name: np.nan for name in table if len(table) and table[name].isna().all()}
    return pd.DataFrame({**dict(table.items()), **floats, **empty}, index=table.index, copy=False)


def within_session(session: pd.Series, number: pd.Series) -> pd.Series:
    """Identifiers that are unique across sessions: "170516_1052-3"."""
    codes = combine([pd.factorize(column)[0] + 1 for column in (session, number)])
    pairs = zip(session.iloc[first_rows(codes)], number.iloc[first_rows(codes)], strict=True)
    labels = [np.nan if pd.isna(n) else f"{s}-{n:.15g}" if isinstance(n, float) else f"{s}-{n}" for s, n in pairs]
    return pd.Series(np.array(labels, dtype=object)[codes], index=session.index)


def safe_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Distinct names that a formula can use as they are. Those that already are keep their spelling."""
    names, used = list(names), set(taken)
    safe = [_identifier(name) for name in names]
    for i in sorted(range(len(names)), key=lambda i: safe[i] != names[i]):
        while safe[i] in used:
            safe[i] += "_"
        used.add(safe[i])
    return safe


def _identifier(name: str) -> str:
    # Python normalises identifiers, so a formula would otherwise look for another spelling.
    name = re.sub(r"\W+_?", "_", re.sub(r"\W+$", "", unicodedata.normalize("NFKC", name)))
    name = "".join(sign for sign in name if f"_{sign}".isidentifier())
    name = name if name.isidentifier() else f"_{name}"
    return f"{name}_" if keyword.iskeyword(name) else name
