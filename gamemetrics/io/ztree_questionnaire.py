"""z-Tree's .sbj files, which hold a line per question and a column per subject."""

import csv
import itertools
import re
from collections.abc import Iterator

from gamemetrics.core.exceptions import MissingDataWarning, listing, warn
from gamemetrics.io.cells import Collector
from gamemetrics.io.columns import Columns, numbered
from gamemetrics.io.files import DELIMITERS, TextFile

# No z-Tree variable has a space in front, so this cannot collide with the user's.
SESSION = " session"

_SUBJECTS = re.compile(rf'\s*"?Subject"? *([{DELIMITERS}])\s*"?\d')
_STAMP = re.compile(r"\d{6}_\w{4}")
_QUOTED = re.compile(r'"(?:[^"]|"")*"')


def find_subjects(file: TextFile) -> tuple[int, str] | None:
    """The line that numbers the subjects, and its delimiter, if this is a questionnaire."""
    return next(((i, match[1]) for i, line in enumerate(file.head(), 1) if (match := _SUBJECTS.match(line))), None)


def _session(file: TextFile, first: int) -> str:
    """The name that the session's .xls file holds. The path in the first line survives a renaming."""
    written = [re.search(r"([^\\/\t\"]+)\.sbj", line, re.IGNORECASE) for line in file.head()[: first - 1]]
    stems = [*(match[1] for match in written if match), file.path.stem]
    return next((match[0] for match in map(_STAMP.search, stems) if match), stems[0])


def _rows(file: TextFile, first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """z-Tree writes answers as they were typed, quotes included. Only a spreadsheet quotes cells."""
    lines = list(itertools.islice(file.lines(), first - 1, None))
    rows = [line.rstrip("\n").split(delimiter) for line in lines]
    quoted = [cell for row in rows for cell in row if '"' in cell]
    escaped = all(map(_QUOTED.fullmatch, quoted)) and any('""' in cell for cell in quoted)
    if not (escaped or file.workbook or delimiter != "\t" or '"' in rows[0][0]):
        yield from enumerate(rows, first)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield first + reader.line_num - 1, row or [""]


def read_questionnaire(file: TextFile, decimal: str | None) -> Columns:
    """A row per subject."""
    first, delimiter = find_subjects(file) or (1, "\t")
    rows = _rows(file, first, delimiter)
    subjects = [cell.strip() for cell in next(rows)[1]]
    while not subjects[-1]:
        subjects.pop()
    if len(set(subjects)) < len(subjects) or not all(map(str.isdigit, subjects[1:])):
        raise file.error(first, "the subjects are not distinct whole numbers. Read the file that z-Tree wrote.")
    questions, bare, number = [subjects], [], first
    for number, row in rows:
        if not "".join(row).strip():
            continue
        if len(row) == 1:
            bare.append(number)
            continue
        # An answer may hold line breaks.
        while len(row) < len(subjects) and (more := next(rows, None)):
            joined = [*row[:-1], f"{row[-1]}\n{more[1][0]}", *more[1][1:]]
            if "".join(joined[len(subjects) :]).strip():
                break
            row = joined
        file.check_width(number, row, subjects)
        row = row[: len(subjects)]
        if row[0].strip() == "Subject" and [cell.strip() for cell in row] != subjects:
            raise file.error(number, "a second questionnaire has other subjects. Save it as a file of its own.")
        if row[0].strip() != "Subject":
            questions.append(row)
    file.warn_if_cut(number)
    if bare:
        warn(
            f"{file.path}: skipped the lines {listing(bare)}, which have no value for each subject.", MissingDataWarning
        )
    found, session = Collector(file), _session(file, first)
    found.start_block([SESSION, *numbered(row[0].strip() or "unnamed" for row in questions)])
    for answers in list(zip(*questions, strict=True))[1:]:
        found.add(first, [session, *answers])
    cells, text = found.cells(), (SESSION, "client")
    # Subjects type "1,2" for a list as well as for a number, so in z-Tree's own file it stays text.
    return cells.table(text, cells.decimal(decimal, text, "," if delimiter == "\t" else delimiter), ("Subject",))
