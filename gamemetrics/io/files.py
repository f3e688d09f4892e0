"""From the user's paths to lines of text, whatever program saved them last."""

import codecs
import csv
import glob
import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gamemetrics.core.exceptions import MissingDataWarning, listing, warn

DELIMITERS = "\t,;|"
# A title and blank lines may precede the table, but no more than this many.
PREAMBLE = 50

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "a binary Excel 97 workbook. Save it as .xlsx or as text",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"%PDF": "a PDF document. Pass the file that the lab software wrote",
    b"<stata_dta>": "a Stata data set. Read it with pandas.read_stata",
}
# What other code pages look like when read as Windows-1252: a run of accents, a sign or a capital
# inside a word, a caron, or the two bytes of a UTF-8 letter.
_GARBLED = re.compile(r"[À-ÿ]{4}|[a-z][„”†‡ˆ‰‹›™ƒ¡-¬¯-³µ¶¸-¿×÷ŠŽŸÀ-Þ][a-z]|[ŠŽŸšž]|[ÂÃ][\xa0-¿]")


@dataclass
class TextFile:
    """A file's bytes, known to decode."""

    path: Path
    content: bytes
    encoding: str

    def lines(self) -> Iterator[str]:
        """Its lines, each but perhaps the last ending in a line feed."""
        stream = io.TextIOWrapper(io.BytesIO(self.content), self.encoding)
        # Files that were joined end to end have a byte-order mark in the middle too.
        return (line.lstrip("\ufeff") for line in stream)

    def head(self) -> list[str]:
        """The lines in which the table must begin."""
        return list(itertools.islice(self.lines(), PREAMBLE))

    def error(self, line: int, problem: str) -> ValueError:
        """An error that points to a line."""
        return ValueError(f"{self.path}, line {line}: {problem}")

    def check_width(self, line: int, row: list[str], header: list[str]) -> None:
        """Raise unless a row has a value per heading, and beyond them only padding."""
        if len(row) < len(header) or "".join(row[len(header) :]).strip():
            cause = "The file is truncated or was edited" if len(row) < len(header) else "A value holds a separator"
            raise self.error(line, f"{len(row)} values stand under {len(header)} headings. {cause}: check that line.")

    def warn_if_cut(self, line: int) -> None:
        """Warn if no line break ends the file: its last value may have lost digits."""
        if not self.content.rstrip(b"\0\x1a ").endswith((b"\n", b"\r")):
            warn(f"{self.path}, line {line}: no line break ends the file; it may be truncated.", MissingDataWarning)

    def not_an_export(self, program: str, expected: str) -> ValueError:
        """The error for a file in which no table was found."""
        number, text = next(((i, line) for i, line in enumerate(self.head(), 1) if line.strip()), (1, ""))
        found = f"it starts with {text.strip()[:70]!r}" if text else "it is empty"
        return self.error(number, f"this is no {program} export: {found}. {expected}")


def find_paths(path: Any, suffixes: tuple[str, ...]) -> list[Path]:
    """The files that a path, a folder, a pattern or a list of these means."""
    if not isinstance(path, str | os.PathLike):
        if isinstance(path, bytes | io.IOBase) or not hasattr(path, "__iter__") or hasattr(path, "columns"):
            raise TypeError(f"path takes a file name, a folder or a list of them, not a {type(path).__name__}.")
        found = [file for item in path for file in find_paths(item, suffixes)]
        if not found:
            raise ValueError("The list of paths is empty. Check the pattern that produced it.")
        return found
    given = Path(path).expanduser()
    if given.is_file():
        return [given]
    if given.is_dir():
        files = [file for file in given.iterdir() if file.suffix.lower() in suffixes]
    else:
        files = [Path(name) for name in glob.glob(str(given))]
    # Excel and macOS leave lock files and resource forks beside the real ones.
    files = sorted(file for file in files if file.is_file() and not file.name.startswith(("~$", ".")))
    if not files:
        problem = f"holds no {' or '.join(suffixes)} file" if given.is_dir() else "matches no file"
        raise FileNotFoundError(f"{given} {problem}. Check the path.")
    return files


def open_text(path: Path, encoding: str | None, sheet: str | None) -> TextFile:
    """A text file, or a workbook's sheet as tab-separated text."""
    content = path.read_bytes()
    for magic, problem in _FOREIGN.items():
        if content.startswith(magic):
            raise ValueError(f"{path} is {problem}.")
    if content.startswith(b"PK\x03\x04"):
        return TextFile(path, _sheet_as_text(path, content, sheet).encode(), "utf-8")
    declared = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    file = TextFile(path, content, declared or _unmarked_utf16(content) or "utf-8")
    try:
        text = content.decode(file.encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(file.encoding).count("\n") + 1
        if error.end == len(content) and error.reason in ("unexpected end of data", "truncated data"):
            raise file.error(line, "the file ends inside a character, so it is truncated. Copy it again.") from None
        if declared or file.encoding != "utf-8":
            raise file.error(line, f"this is not valid {file.encoding}. Pass the right encoding=.") from None
        file.encoding = "cp1252"
        text = _as_windows_1252(file)
    if (position := text.find("\0")) >= 0:
        raise file.error(text.count("\n", 0, position) + 1, "the file holds binary data. Pass the exported text file.")
    return file


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:2000]
    for name, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return None


def _as_windows_1252(file: TextFile) -> str:
    """Code pages cannot be told apart for certain, so the usual one is taken only if it reads as words."""
    text = file.content.decode("cp1252", errors="replace")
    if "\0" in text:
        return text
    for number, line in enumerate(text.split("\n"), 1):
        if not line.isascii() and (match := re.search("\ufffd", line) or _GARBLED.search(line)):
            from charset_normalizer import from_bytes

            words = re.findall(rb"[A-Za-z ]{0,40}[\x80-\xff][^\t,;\r\n]{0,80}", file.content[:5_000_000])
            guess = from_bytes(b" ".join(words)).best()
            hint = f", perhaps {guess.encoding!r}" if guess else ""
            shown = line[max(match.start() - 8, 0) : match.end() + 8].strip()
            raise file.error(
                number, f"the file is not UTF-8, and as Windows-1252 it reads {shown!r}. Pass its encoding={hint}."
            )
    return text


def _sheet_as_text(path: Path, content: bytes, sheet: str | None) -> str:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(f"Reading the workbook {path} needs openpyxl: pip install openpyxl") from error
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{path} is a truncated workbook or another zip archive. Save it as .xlsx or text.") from error
    for page in book.worksheets:
        # The stored size may be wrong, and would then cut rows off.
        page.reset_dimensions()
    filled = [page.title for page in book.worksheets if any(any(row) for row in page.iter_rows(values_only=True))]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise ValueError(f"{path} has data in the sheets [{listing(filled)}]. Name one with sheet=.")
    rows = [list(map(_cell_text, row)) for row in book[sheet or filled[0]].iter_rows(values_only=True)]
    width, out = max(map(len, rows)), io.StringIO()
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return out.getvalue()


def _cell_text(value: Any) -> str:
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)
