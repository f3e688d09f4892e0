"""Summaries as statsmodels prints them, with exports that keep users' labels as text."""

import copy
import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

WIDTH = 78
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}


def escape_latex(text: str) -> str:
    """Text that LaTeX prints as it is."""
    escaped = "".join(_LATEX.get(sign, sign) for sign in text)
    # At the start of a row, LaTeX would take these as an argument of the preceding line break.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def escape_csv(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = text.strip()
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return "'" + text if text.startswith(("=", "+", "-", "@")) and not is_number else text


def as_csv(rows: Sequence[Sequence[str]]) -> str:
    """Rows as CSV, quoted and safe to open."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([escape_csv(cell) for cell in row] for row in rows)
    return out.getvalue()


def number(value: Any, digits: int = 4) -> str:
    """A table entry. Small and large numbers keep their significant digits."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isfinite(value) and value != 0 and not 10.0 ** (1 - digits) <= abs(float(value)) < 1e7:
        return f"{value:.2e}"
    return f"{value:.{digits}f}"


def _is_nan(value: Any) -> bool:
    return isinstance(value, float | np.floating) and bool(np.isnan(value))


class Table(SimpleTable):
    """A SimpleTable of text whose exports are escaped."""

    def __init__(
        self,
        data: list[list[str]],
        headers: list[str] | None = None,
        stubs: list[str] | None = None,
        title: str = "",
        txt_fmt: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(data, headers, stubs, title=title, txt_fmt=txt_fmt)
        self._parts = (data, headers, stubs, title, txt_fmt)

    def __reduce__(self) -> Any:
        return Table, self._parts

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        data, headers, stubs, title, _ = self._parts
        headers, stubs = (None if part is None else [escape(c.strip()) for c in part] for part in (headers, stubs))
        cells = [[escape(cell.strip()) for cell in row] for row in data]
        return SimpleTable(cells, headers, stubs, title=escape(title), ltx_fmt={"replacements": {}})

    def as_html(self, **options: Any) -> str:
        """The table as HTML."""
        return self._escaped(html.escape).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """The table as a LaTeX tabular, which needs the booktabs package."""
        return self._escaped(escape_latex).as_latex_tabular(center, **options)

    def as_csv(self, **options: Any) -> str:
        """The table as CSV."""
        return as_csv([[self.title]] * bool(self.title) + [[str(cell) for cell in row] for row in self.data])


def _facts_table(title: str, facts: Mapping[str, Any], width: int) -> Table:
    pairs = [(f"{key}:", number(value)) for key, value in facts.items()]
    pairs += [("", "")] * (len(pairs) % 2)
    half = len(pairs) // 2
    rows = [[a[1], f"   {b[0]}", b[1]] for a, b in zip(pairs[:half], pairs[half:], strict=True)]
    stubs = [pair[0] for pair in pairs[:half]]
    widths = [max(map(len, column)) + 1 for column in (stubs, *zip(*rows, strict=True))]
    spare = max(width - sum(widths), 0)
    widths[1], widths[3] = widths[1] + spare // 2, widths[3] + spare - spare // 2
    style = {**fmt_2cols, "colwidths": widths, "colsep": "", "data_aligns": "rlr", "data_fmts": ["%s"]}
    return Table(rows, None, stubs, title, style)


def _frame_table(frame: pd.DataFrame, title: str) -> Table:
    rows = [["" if _is_nan(value) else number(value) for value in row] for row in frame.astype(object).to_numpy()]
    headers = [str(name) for name in frame.columns]
    stubs = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in frame.index]
    widths = [max(10, *map(len, column)) for column in zip(headers, *rows, strict=True)]
    stub_width = max(*map(len, stubs), WIDTH - sum(widths) - len(widths))
    style = {**fmt_params, "colwidths": [stub_width, *widths], "colsep": " ", "data_fmts": ["%s"]}
    return Table(rows, headers, stubs, title, style)


class Summary(summary.Summary):
    """A title over ``facts`` in two columns, then ``frames`` (a list, or a dict by title), then ``notes``."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        frames: Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__()
        titled = list(frames.items()) if isinstance(frames, Mapping) else [("", frame) for frame in frames]
        if not facts and titled:
            titled[0] = (title, titled[0][1])
        self.tables = [_frame_table(frame, name) for name, frame in titled if frame.size]
        self._width = max([WIDTH, *(len(table.as_text().splitlines()[-1]) for table in self.tables)])
        if facts:
            self.tables.insert(0, _facts_table(title, facts, self._width))
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt = "\n".join([*self._notes(), *etext]) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        """The summary for a terminal."""
        lines: list[str] = []
        for table in self.tables:
            text = table.as_text().splitlines()
            lines += text[1:] if lines and set(text[0]) == set(lines[-1]) == {"="} else text
        lines += [textwrap.fill(note, self._width, subsequent_indent="  ") for note in self._notes()]
        return "\n".join(lines)

    def as_html(self) -> str:
        """The summary as HTML."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        """The summary as LaTeX, which needs the booktabs package."""
        parts = []
        for table in self.tables:
            heading = f"\\textbf{{{escape_latex(table.title)}}}\\par\n" if table.title else ""
            body = re.sub(r"%\\caption.*", "", table.as_latex_tabular(center=False)).strip()
            parts.append(f"\\begin{{center}}\n{heading}{body}\n\\end{{center}}")
        return "\n\n".join([*parts, *map(escape_latex, self._notes())])

    def as_csv(self) -> str:
        """The summary as CSV. A label that a spreadsheet would run gets a leading apostrophe."""
        return "".join(table.as_csv() for table in self.tables) + as_csv([[note] for note in self._notes()])


class Summary2(summary2.Summary):
    """statsmodels' second summary, whose tables are DataFrames, with the exports of ``Summary``.

    The tables keep their NaN. In print they are blank, and a missing standard error is its row's entry in ``absences``.
    """

    absences: Mapping[Any, str] = {}

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        frame: pd.DataFrame,
        notes: Sequence[str],
        float_format: str,
        absences: Mapping[Any, str] | None = None,
    ) -> None:
        super().__init__()
        self.absences = absences or {}
        self.add_title(title)
        self.add_dict({f"{key}:": number(value) for key, value in facts.items()})
        self.add_df(frame, float_format=float_format)
        for note in notes:
            self.add_text(note)

    def _printed(self) -> list[pd.DataFrame]:
        """The tables as text."""

        def entry(value: Any, row: Any, column: Any, style: str) -> str:
            if _is_nan(value):
                return self.absences.get(row, "") if column == "Std.Err." else ""
            return style % value if isinstance(value, float) else str(value)

        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            cells = [
                [
                    entry(value, row, column, settings["float_format"])
                    for column, value in zip(frame, values, strict=True)
                ]
                for row, values in zip(frame.index, frame.to_numpy(object), strict=True)
            ]
            tables.append(pd.DataFrame(cells, frame.index, frame.columns, dtype=object))
        return tables

    def as_text(self) -> str:
        """The summary for a terminal."""
        shown = copy.copy(self)
        shown.tables, shown.settings = self._printed(), [{**own, "float_format": "%s"} for own in self.settings]
        return summary2.Summary.as_text(shown)

    def _first_kind(self) -> Summary:
        exported = Summary(self.title, {}, notes=copy.copy(self.extra_txt))
        for i, (frame, settings) in enumerate(zip(self._printed(), self.settings, strict=True)):
            rows = frame.to_numpy().tolist()
            headers = list(map(str, frame.columns)) if settings["header"] else None
            stubs = list(map(str, frame.index)) if settings["index"] else None
            exported.tables += [Table(rows, headers, stubs, "" if i else self.title)] if rows else []
        return exported

    def as_html(self) -> str:
        """The summary as HTML."""
        return self._first_kind().as_html()

    def as_latex(self, label: str = "") -> str:
        """The summary as a LaTeX table."""
        return f"\\begin{{table}}\n{self._first_kind().as_latex()}\n\\label{{{label}}}\n\\end{{table}}"

    def as_csv(self) -> str:
        """The summary as CSV."""
        return self._first_kind().as_csv()


class Printable:
    """Results that show their summary in a terminal and in a notebook. Dataclasses need ``repr=False``."""

    def summary(self) -> Summary:
        """The results as tables."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
