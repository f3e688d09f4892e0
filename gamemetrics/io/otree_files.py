"""One oTree file as a table under oTree's own headings."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from pandas.api import types

from gamemetrics.io import cells
from gamemetrics.io.files import DELIMITERS, TextFile

SUBJECT, SESSION = "participant.code", "session.code"
PERIOD, GROUP = "subsession.round_number", "group.id_in_subsession"
WIDE = re.compile(r"(.+)\.(\d+)\.((?:player|group|subsession)\..+)")
FLAGS = ("session.is_demo", "participant._is_bot", "participant.visited")

_TEXT = (SUBJECT, SESSION, "participant.label", "session.label", "session.comment", "session.config.name")
_NUMERIC = (PERIOD, GROUP, "player.id_in_group", "player.payoff", "participant._index_in_pages", *FLAGS)
_YES_NO = {"1": 1, "0": 0, "true": 1, "false": 0}


@dataclass
class Export:
    """A file's rows, indexed by line. A wide file has ``apps``: each app's rounds and their headings."""

    path: Path
    table: pd.DataFrame
    apps: dict[str, dict[int, dict[str, str]]]

    @property
    def is_wide(self) -> bool:
        """Whether it has a row per participant, rather than per participant and round."""
        return PERIOD not in self.table

    @property
    def constants(self) -> list[str]:
        """The headings of what holds for a participant in every app and round."""
        return [name for name in self.table if not WIDE.fullmatch(name)]

    def long(self, app: str) -> pd.DataFrame:
        """A wide file's rows for one app, as the per-app file would have them."""
        rounds = []
        for number, headings in sorted(self.apps[app].items()):
            fields = self.table[list(headings)].rename(columns=headings)
            # All blank means that the session did not have this round.
            present = fields.notna().any(axis=1)
            rounds.append(pd.concat([self.table[self.constants], fields.assign(**{PERIOD: number})], axis=1)[present])
        return cells.stack(rounds)


def read_export(file: TextFile, decimal: str | None) -> Export:
    """Parse and check one file."""
    table = _collect(file).table(_TEXT, decimal)
    apps: dict[str, dict[int, dict[str, str]]] = {}
    for name in table:
        if match := WIDE.fullmatch(name):
            apps.setdefault(match[1], {}).setdefault(int(match[2]), {})[name] = match[3]
    if SESSION not in table or not (apps or PERIOD in table):
        raise ValueError(
            f"{file.path} lacks {SESSION if SESSION not in table else PERIOD}, so it is a custom export or was "
            "edited. Download the per-app or the wide file from oTree's Data page."
        )
    for name in table:
        _check_column(file, table, name)
    return Export(file.path, table, apps)


def _check_column(file: TextFile, table: pd.DataFrame, name: str) -> None:
    column, match = table[name], WIDE.fullmatch(name)
    if name in (SUBJECT, SESSION, PERIOD) and column.isna().any():
        raise file.error(column.isna().idxmax(), f"{name} is blank. Delete that line if it is a note or a total.")
    if name in (SUBJECT, SESSION) and len(column):
        damaged = column.str.fullmatch(r"\d(?:[.,]\d+)?(?:E[-+]?|e[-+])\d+")
        if damaged.any():
            raise file.error(
                damaged.idxmax(),
                f"a spreadsheet turned {name} into the number {column[damaged.idxmax()]}. Read the original export.",
            )
    if (match[3] if match else name) in _NUMERIC and not types.is_numeric_dtype(column):
        known = column.str.lower().map(_YES_NO) if name in FLAGS else pd.to_numeric(column, errors="coerce")
        if (bad := known.isna() & column.notna()).any():
            raise file.error(
                bad.idxmax(),
                f"{name} is {column[bad.idxmax()]!r}, which is no plain number. Pass decimal=, or read the original "
                "export if a spreadsheet reformatted it.",
            )
        table[name] = known.astype(float)


def _find_header(file: TextFile) -> tuple[str, int]:
    head = file.head()
    for number, line in enumerate(head, 1):
        for delimiter in DELIMITERS:
            names = [name.strip(' "\n') for name in line.split(delimiter)]
            if SUBJECT in names and len(names) > 1:
                for earlier, text in enumerate(head[: number - 1], 1):
                    if sum(bool(cell.strip(' "\n')) for cell in text.split(delimiter)) > max(len(names) // 3, 3):
                        raise file.error(earlier, f"data precede the header on line {number}. Move it to the top.")
                return delimiter, number
    hint = " For z-Tree's files use read_ztree." if re.match(r"\d{6}_\d{4}\t", "".join(head)) else ""
    raise file.not_an_export("oTree", f"It should have a header with {SUBJECT}.{hint}")


def _rows(file: TextFile, delimiter: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts. pandas would pad a truncated row without a word."""
    lines = itertools.islice(file.lines(), first - 1, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number, limit = first, csv.field_size_limit(2**31 - 1)
    try:
        for row in reader:
            yield number, row
            number = first + reader.line_num
    except csv.Error as error:
        raise file.error(number, f"a quoted text does not end properly ({error}). Download the file again.") from None
    finally:
        csv.field_size_limit(limit)
    file.warn_if_cut(number - 1)


def _collect(file: TextFile) -> cells.Cells:
    delimiter, first = _find_header(file)
    found, position = cells.Cells(file, delimiter), 0
    names: list[str] = []
    for number, row in _rows(file, delimiter, first):
        # The header comes again where downloads were joined end to end.
        if not names or (len(row) > position and row[position].strip() == SUBJECT):
            names = [name.strip() for name in row]
            while not names[-1]:
                names.pop()
            if twice := [name for name in set(names) if name and names.count(name) > 1]:
                raise file.error(number, f"the heading {twice[0]!r} stands twice. Rename or delete one column.")
            position = names.index(SUBJECT)
            found.start_block([name or f"column {i}" for i, name in enumerate(names, 1)])
        elif len(row) == len(names) and row[position].strip():
            found.add(number, row)
        elif "".join(row).strip(" \t\x1a"):
            file.check_width(number, row, names)
            found.add(number, row[: len(names)])
    return found
