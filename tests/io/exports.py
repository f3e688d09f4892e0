"""Small invented exports, and the ways in which spreadsheets save them again."""

import csv
import io
import re

import openpyxl

PEOPLE = {"s1": ["00123456", "ab12cd34", "12345678", "zz9x8y7w"], "s2": ["q1w2e3r4", "t5y6u7i8"]}
TREATMENT = {"s1": "hoch", "s2": "süß"}


def otree_rows(n_rounds=3):
    """What happened in the app "pennies": a dict per participant and round, under oTree's headings."""
    return [
        {
            "participant.id_in_session": i + 1,
            "participant.code": code,
            "participant._is_bot": 0,
            "participant._index_in_pages": 9,
            "participant._max_page_index": 9,
            "participant.visited": 1,
            "player.id_in_group": i % 2 + 1,
            "player.payoff": 0.25 * t + i,
            "player.choice": ["NA", "Köpfe"][(i + t) % 2],
            "player.note": 'a "b"; c,\nd' if (i, t) == (1, 2) else "",
            "group.id_in_subsession": i // 2 + 1,
            "subsession.round_number": t,
            "session.code": session,
            "session.is_demo": 0,
        }
        for session, codes in PEOPLE.items()
        for t in range(1, n_rounds + 1)
        for i, code in enumerate(codes)
    ]


def per_app(rows):
    return [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]


def wide(rows, apps=("pennies",)):
    people = {}
    for row in rows:
        person = people.setdefault(row["participant.code"], {"session.config.stakes": TREATMENT[row["session.code"]]})
        for name, value in row.items():
            if name.startswith(("participant.", "session.")):
                person[name] = value
            else:
                person.update({f"{app}.{row['subsession.round_number']}.{name}": value for app in apps})
    header = list(dict.fromkeys(name for person in people.values() for name in person))
    return [header, *([str(person.get(name, "")) for name in header] for person in people.values())]


def ztree_lines(session="240131_0915"):
    """Two treatments; a column appears in the second period, and one block is empty."""
    blocks = [
        (1, "globals", [["Period", "Rate[1]"], [1, 0.5]]),
        (1, "subjects", [["Period", "Subject", "Group", "Offer[1]"], [1, 1, 1, 1.5], [1, 2, 1, "-"]]),
        (1, "contracts", [["Period", "Seller"]]),
        (1, "globals", [["Period", "Rate[1]"], [2, 0.75]]),
        (
            1,
            "subjects",
            [["Period", "Subject", "Word", "Group", "Offer[1]"], [2, 1, "Grüße", 1, -2], [2, 2, "no", 2, 3]],
        ),
        (1, "contracts", [["Period", "Seller"], [2, 1]]),
        (1, "session", [["Subject", "Paid"], [1, 10.25], [2, 12]]),
        (2, "subjects", [["Period", "Subject", "Group", "lambda"], [1, 1, 1, 7], [1, 2, 1, 8]]),
        (2, "session", [["Subject", "Paid"], [1, 20.25], [2, 22]]),
    ]
    return [[session, str(run), table, *map(str, row)] for run, table, rows in blocks for row in rows]


def as_ztree_writes(lines, ending="\t\r\n"):
    def quoted(cell):
        return f'"{cell}"' if cell in ("Grüße", "no") else cell

    return "".join("\t".join(map(quoted, line)) + ending for line in lines).encode("cp1252")


def as_text(rows, delimiter=",", encoding="utf-8", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, **options).writerows(rows)
    return out.getvalue().encode(encoding)


def padded(rows, extra=2):
    width = max(map(len, rows)) + extra
    return [row + [""] * (width - len(row)) for row in rows]


def decimal_commas(rows):
    return [[cell.replace(".", ",") if re.fullmatch(r"-?\d+\.\d+", cell) else cell for cell in row] for row in rows]


def as_workbook(rows, more_sheets=(), their_rows=(["my notes"],)):
    def typed(cell):
        return float(cell) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", cell) else cell or None

    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([typed(cell) for cell in row])
    for name in more_sheets:
        sheet = book.create_sheet(name)
        for row in their_rows:
            sheet.append([typed(cell) for cell in row])
    book.save(out)
    return out.getvalue()


RESAVED = {
    "byte-order mark": lambda rows: as_text(rows, encoding="utf-8-sig"),
    "UTF-16": lambda rows: as_text(rows, "\t", "utf-16"),
    "UTF-16 without a mark": lambda rows: as_text(rows, "\t", "utf-16-be"),
    "Windows-1252": lambda rows: as_text(rows, encoding="cp1252"),
    "semicolons and decimal commas": lambda rows: as_text(decimal_commas(padded(rows, 0)), ";"),
    "tabs and decimal commas": lambda rows: as_text(decimal_commas(rows), "\t"),
    "padding": lambda rows: as_text(padded(rows), "\t"),
    "an empty first column": lambda rows: as_text([["", *row] for row in rows], ";"),
    "spaces": lambda rows: as_text([[f" {cell} " for cell in row] for row in rows]),
    "everything quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL),
    "blank lines": lambda rows: as_text([part for row in rows for part in ([], row, [""] * 5)]),
    "title": lambda rows: as_text([["Session of 31 January, cleaned"], [], *rows]),
    "separator line": lambda rows: b"sep=;\r\n" + as_text(rows, ";"),
    "old Mac line ends": lambda rows: as_text(rows, lineterminator="\r", quoting=csv.QUOTE_ALL),
    "workbook with notes": lambda rows: as_workbook(rows, ["Notes"]),
    "workbook": lambda rows: as_workbook([["A title"], *rows]),
}
