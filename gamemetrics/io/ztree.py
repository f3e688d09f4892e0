"""z-Tree's .xls files, which are tab-separated text with several tables interleaved."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import MissingDataWarning, check_option, listing, suggest, warn
from gamemetrics.io import cells
from gamemetrics.io.files import DELIMITERS, TextFile, find_paths, open_text

# No z-Tree variable has a space in front, so these cannot collide with the user's.
_SESSION, _TREATMENT = " session", " treatment"
_KEYS = ("session", "treatment", "subject", "period", "group")
_STAMP = re.compile(r"\d{6}_")
_NAME = re.compile(r"[^\W\d]")


def read_ztree(
    path: Any,
    table: str = "subjects",
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read one table from z-Tree's data files (versions 3 to 5).

    Parameters
    ----------
    path : path, folder, pattern or list of these
        The ``YYMMDD_HHMM.xls`` files, as z-Tree wrote them or saved again as text or xlsx.
    table : str
        "subjects", "globals", "contracts", "session" or any other table in the files.
    encoding : str, optional
        Needed only for code pages other than Windows-1252.
    decimal : {".", ","}, optional
        Needed only where the numbers could be read both ways.
    sheet : str, optional
        The sheet, in a workbook that has several.

    Returns
    -------
    DataFrame
        ``session`` and ``treatment`` (z-Tree's run number, not the condition), then ``subject``,
        ``period`` and ``group`` where the table has them, then its variables. ``subject`` and
        ``group`` are unique across sessions. ``x[1]`` becomes ``x_1``.
    """
    check_option("decimal", decimal, (None, ".", ","))
    parts, others, lacking = [], set(), []
    sources: dict[str, Any] = {}
    for file in (open_text(name, encoding, sheet) for name in find_paths(path, (".xls", ".xlsx"))):
        found, tables, text = _collect(file, table)
        others |= tables
        if table not in tables:
            lacking.append(str(file.path))
            continue
        parts.append(part := found.table({_SESSION, *(() if decimal == "," else text)}, decimal))
        if table == "subjects" and len(part):
            _check_keys(file, part)
        for session in part[_SESSION].unique():
            if session in sources:
                raise ValueError(f"Session {session} is in both {sources[session]} and {file.path}. Pass one of them.")
            sources[session] = file.path
    if not parts:
        raise ValueError(f"There is no table {table!r}. {suggest(table, sorted(others))}")
    if lacking:
        warn(f"There is no table {table!r} in {listing(lacking)}, which adds no rows.", MissingDataWarning)
    return _with_keys(cells.tidy(cells.stack(parts)))


class _Splitter:
    """Cuts lines into fields. z-Tree quotes text but, unlike a spreadsheet, leaves inner quotes single."""

    def __init__(self, delimiter: str) -> None:
        d, self.delimiter = re.escape(delimiter), delimiter
        session, run, table = rf'("?)([^{d}"]+)\1', r'("?)(-?\d+)(?:[.,]0+)?\3', r'"?([^\W\d]\w*|<< *end)'
        self.start = re.compile(rf"[ {d}]*{session} *{d} *{run} *{d} *{table}[^{d}]*")
        self._field = re.compile(rf' *"((?:[^"]|"")*)" *{d}| *"(.*?)" *{d}|([^{d}]*){d}', re.DOTALL)

    def fields(self, rest: str, quoted_dash: str = "-") -> list[str]:
        """The fields that follow the table's name, with a missing value as blank."""
        text = rest[1:].rstrip("\n")
        if '"' not in text and "-" not in text:
            return text.split(self.delimiter)
        if '"' not in text:
            return ["" if field.strip() == "-" else field for field in text.split(self.delimiter)]
        found = []
        for doubled, single, bare in self._field.findall(text + self.delimiter):
            quoted = doubled.replace('""', '"') or single
            found.append(quoted_dash if quoted == "-" else "" if bare.strip() == "-" else quoted or bare)
        return found


def _find_splitter(file: TextFile) -> tuple[_Splitter, int]:
    splitters = [_Splitter(delimiter) for delimiter in DELIMITERS]
    for number, line in enumerate(file.head(), 1):
        for splitter in splitters:
            match = splitter.start.match(line)
            if match and (splitter.fields(line[match.end() :])[0].strip() == "Period" or _STAMP.match(match[2])):
                return splitter, number
    hint = " For oTree's files use read_otree." if "participant.code" in "".join(file.head()) else ""
    raise file.not_an_export("z-Tree", f"Each line should start with the session, a number and a table's name.{hint}")


def _records(file: TextFile, splitter: _Splitter, first: int) -> Iterator[tuple[int, re.Match[str], str]]:
    """Each record's line number, its leading three fields and the rest."""
    held: Any = None
    blank = f' "\n\x1a{splitter.delimiter}'
    for number, line in enumerate(file.lines(), 1):
        if number < first:
            continue
        if match := splitter.start.match(line):
            if held:
                yield held
            held = number, match, line[match.end() :]
        elif held[2].count('"') % 2:
            # A line break inside a quoted text.
            held = held[0], held[1], held[2] + line
        elif line.strip(blank):
            raise file.error(
                number,
                f"{line.strip()[:60]!r} does not start with a session, a treatment number and a table. The file "
                "is truncated or was edited: copy it again, or delete that line.",
            )
    yield held


@dataclass
class _Block:
    """A header and the rows under it."""

    key: tuple[str, str, str]
    line: int
    heading: str
    size: int = 0


def _collect(file: TextFile, wanted: str) -> tuple[cells.Cells, set[str], set[str]]:
    """The rows of one table, the names of all, and its columns that hold quoted text with commas."""
    splitter, first = _find_splitter(file)
    found, header, previous, first_name = cells.Cells(file, splitter.delimiter), [""], None, ""
    blocks: list[_Block] = []
    text: set[str] = set()
    for number, match, rest in _records(file, splitter, first):
        key = session, treatment, table = match[2].strip(), match[4], match[5]
        opening = rest[1:].partition(splitter.delimiter)[0].strip(' "\n')
        if key != previous or opening == first_name:
            previous, first_name = key, opening
            blocks.append(_Block(key, number, rest))
            if table == wanted:
                header = _read_header(file, number, splitter.fields(rest), table)
                found.start_block([_SESSION, _TREATMENT, *header])
            continue
        blocks[-1].size += 1
        if table == wanted:
            # Where a spreadsheet quoted every field, a quoted dash is still a missing value.
            row = splitter.fields(rest, "" if match[1] else "-")
            file.check_width(number, row, header)
            if "," in rest and '"' in rest and not match[1] and splitter.delimiter != ",":
                # A quoted "1,2" is a list that a subject typed, not a number with a decimal comma.
                text.update(n for n, cell in zip(header, row, strict=False) if "," in cell and f'"{cell}"' in rest)
            found.add(number, [session, treatment, *row[: len(header)]])
    _check_ending(file, number, rest, blocks, splitter)
    return found, {block.key[2] for block in blocks if not block.key[2].startswith("<<")}, text


def _read_header(file: TextFile, number: int, row: list[str], table: str) -> list[str]:
    names = [name.strip() for name in row]
    while names and not names[-1]:
        names.pop()
    if names and not (_NAME.match(names[0]) and all(names)):
        raise file.error(
            number,
            f"a block of {table!r} starts without a full header ({listing(names, 4)}). Lines were sorted or "
            "deleted: read the file that z-Tree wrote.",
        )
    seen: Counter[str] = Counter()
    for i, name in enumerate(names):
        seen[name] += 1
        names[i] = name if seen[name] == 1 else f"{name} {seen[name]}"
    return names


def _check_ending(file: TextFile, number: int, rest: str, blocks: list[_Block], splitter: _Splitter) -> None:
    """Nothing marks the end of a file, but a cut usually leaves a short line or a short block."""
    last = blocks[-1]
    session, treatment, table = last.key
    earlier = [block.size for block in blocks[:-1] if block.key == (session, treatment, "subjects")]
    if table in ("subjects", "session") and earlier and last.size < earlier[-1]:
        raise file.error(
            number,
            f"the last block of {table!r} has {last.size} of {earlier[-1]} subjects, so the file is truncated. "
            "Copy it again, or delete that block.",
        )
    if not rest.endswith("\n"):
        header = _read_header(file, last.line, splitter.fields(last.heading), table)
        file.check_width(number, splitter.fields(rest), header)
        file.warn_if_cut(number)


def _check_keys(file: TextFile, table: pd.DataFrame) -> None:
    for key in ("Period", "Subject"):
        if key not in table:
            raise file.error(table.index[0], f"the subjects table has no {key}. Read the file that z-Tree wrote.")
        if (bad := pd.to_numeric(table[key], errors="coerce") % 1 != 0).any():
            raise file.error(bad.idxmax(), f"{key} is {table[key][bad.idxmax()]!r}, not a whole number. Correct it.")
    if (repeated := table.duplicated([_SESSION, _TREATMENT, "Period", "Subject"])).any():
        raise file.error(repeated.idxmax(), "this subject and period came before. Delete one of the two rows.")


def _with_keys(table: pd.DataFrame) -> pd.DataFrame:
    session = table.pop(_SESSION)
    keys = {"session": session, "treatment": table.pop(_TREATMENT).astype(np.int64)}
    for key in ("Subject", "Period", "Group"):
        if key in table:
            keys[key.lower()] = table[key] if key == "Period" else cells.within_session(session, table[key])
    table.columns = cells.safe_names(table.columns, _KEYS)
    return pd.concat([pd.DataFrame(keys).infer_objects(), table], axis=1)
