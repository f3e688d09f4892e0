"""Whole downloads: side files, several apps, and what counts as a played round."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import gamemetrics as gm
from tests.io.exports import as_text, as_workbook, as_ztree_writes, otree_rows, per_app, wide, ztree_lines
from tests.io.test_otree import changed, of_session, unplayed


def page_times(late=(), apps=("pennies",)):
    """Two pages a round, of 5 and 2 seconds. Each (participant, round, app) in ``late`` times out."""
    rows = [["session_code", "participant_code", "page_index", "app_name", "page_name", "epoch_time_completed"]]
    rows[0] += ["round_number", "timeout_happened", "is_wait_page"]
    for row in otree_rows():
        session, code, t = row["session.code"], row["participant.code"], row["subsession.round_number"]
        for k, app in enumerate(apps):
            n = 3 * k + t
            rows.append([session, code, 2 * n - 1, app, "Choose", 7 * n + 5, t, int((code, t, app) in late), 0])
            rows.append([session, code, 2 * n, app, "Wait", 7 * n + 7, t, 0, 1])
    return rows


CHAT = [
    ["session_code", "id_in_session", "participant_code", "channel", "nickname", "body", "timestamp"],
    *[["s1", 1, "00123456", "1-pennies-1", "A", "50", 1.5]] * 2,
]


def renamed(rows, old, new):
    return [{name.replace(old, new): value for name, value in row.items()} for row in rows]


def test_side_files_are_named_and_only_unknown_ones_warn(write):
    file = write(per_app(otree_rows()), "pennies_2024-01-31.csv")
    known = [write(page_times(), "times.csv"), write(CHAT, "chat.csv"), write(b"", "notes.docx")]
    assert set(gm.read_otree(file.parent).attrs["skipped"]) == set(map(str, known))
    custom = [["participant.code", "session.code", "subsession.round_number", "offer"], ["ab12cd34", "s1", 1, 3]]
    unknown = [
        write(custom, "pennies_custom_2024-01-31.csv"),
        write([["participant_code", "offer"], ["ab12cd34", 3]], "offers.csv"),
        write("имя,сумма\nИван,3\n".encode("cp1251"), "payments.csv"),
        write(b"", "empty.csv"),
        write(as_workbook([["budget"]], ["more"]), "budget.xlsx"),
    ]
    for path in (file.parent, [*unknown, *known[:2], file]):
        with pytest.warns(gm.MissingDataWarning) as caught:
            table = gm.read_otree(path)
        assert len(caught) == 1 and all(other.name in str(caught[0].message) for other in unknown)
        assert_frame_equal(table, gm.read_otree(file))
    with pytest.raises(ValueError, match="table='chat'"):
        gm.read_otree(known[1])


@pytest.mark.parametrize("damage", [lambda rows: as_text(rows)[:-8], lambda rows: as_text([r[:-2] for r in rows])])
@pytest.mark.filterwarnings("ignore::gamemetrics.MissingDataWarning")
def test_a_damaged_export_is_no_side_file(write, damage):
    write(per_app(of_session("s1")), "a.csv")
    with pytest.raises(ValueError, match="b.csv"):
        gm.read_otree(write(damage(per_app(of_session("s2"))), "b.csv").parent)


def test_a_workbook_stops_no_folder_for_want_of_openpyxl(write, monkeypatch):
    book, _ = write(as_workbook([["budget"]]), "budget.xlsx"), write(per_app(otree_rows()))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.warns(gm.MissingDataWarning, match="budget.xlsx"):
        assert "needs openpyxl" in gm.read_otree(book.parent).attrs["skipped"][str(book)]
    with pytest.raises(ImportError, match="openpyxl"):
        gm.read_otree(book)


def test_page_times_and_chat_from_overlapping_downloads(write):
    folder = write(per_app(otree_rows())).parent
    for name, rows in {"t1": page_times()[:9], "t2": page_times(), "c1": CHAT[:2], "c2": CHAT}.items():
        write(rows, f"{name}.csv")
    pages, chat = (gm.read_otree(folder, table=table) for table in ("page_times", "chat"))
    assert list(pages.columns[:3]) == ["session", "subject", "period"] and len(pages) == 36
    np.testing.assert_array_equal(pages.loc[pages["subject"] == "00123456", "seconds"], [np.nan, 2, 5, 2, 5, 2])
    assert chat[["subject", "body"]].to_numpy().tolist() == [["00123456", "50"]] * 2


def test_timeouts_join_the_rounds_of_their_own_app(write):
    file = write(per_app(otree_rows()), "pennies_2024-01-31.csv")
    with pytest.raises(ValueError, match="needs oTree's PageTimes"):
        gm.read_otree(file, timeouts=True)
    times = write(page_times([("ab12cd34", 2, "pennies"), ("q1w2e3r4", 1, "quiz")], ["quiz", "pennies"]), "t.csv")
    table = gm.read_otree(file.parent, timeouts=True)
    late = table.loc[table["timed_out"] != 0, ["subject", "period", "timed_out_pages"]]
    assert late.to_numpy().tolist() == [["ab12cd34", 2, "Choose"]] and table.attrs["skipped"] == {}
    assert_frame_equal(table.iloc[:, :-2], gm.read_otree(file))
    with pytest.raises(ValueError, match="'quiz', 'pennies'.*app="):
        gm.read_otree([write(per_app(otree_rows())), times], timeouts=True)
    with pytest.warns(gm.MissingDataWarning, match="no page for 1 rows"):
        table = gm.read_otree([file, write(page_times()[:-2], "t.csv")], timeouts=True)
    assert table["timed_out"].fillna(-1).tolist() == [0] * 17 + [-1]


@pytest.mark.parametrize(
    ("names", "field"),
    [
        (("monday", "tuesday"), "player.bid"),
        (("pennies_2024-01-31", "sale_2024-01-31"), "player.choice"),
        (("pennies (accessed 2017-05-03)", "sale (accessed 2017-05-03) (1)"), "player.choice"),
    ],
)
def test_apps_of_different_people_are_never_stacked(write, names, field):
    parts = of_session("s1"), renamed(of_session("s2"), "player.choice", field)
    files = [write(per_app(rows), f"{name}.csv") for rows, name in zip(parts, names, strict=True)]
    with pytest.raises(ValueError, match="different apps"):
        gm.read_otree(files)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken for another app")
        table = gm.read_otree(files, names[1].split("_")[0].split()[0])
    assert set(table["session"]) == {"s2"} and table.attrs["skipped"] == {str(files[0]): "another app"}


@pytest.mark.parametrize(
    ("names", "field"),
    [(("day1_2024-01-31", "day2_2024-02-01"), "player.note"), (("a_2024-01-31", "a_2024-02-01"), "player.remark")],
)
def test_downloads_of_one_app_are_stacked(write, names, field):
    parts = of_session("s1"), renamed(of_session("s2"), "player.note", field)
    assert len(gm.read_otree([write(per_app(rows), f"{n}.csv") for rows, n in zip(parts, names, strict=True)])) == 18


def test_a_renamed_file_is_not_taken_for_its_twin_app(write):
    practice, paid = changed(otree_rows(), lambda code, t: True, player__choice="try"), otree_rows()
    both = [
        a + b[9:] for a, b in zip(*(sorted_wide(r, app) for r, app in [(practice, "one"), (paid, "two")]), strict=True)
    ]
    folder = write(both, "wide.csv").parent
    write(per_app(practice), "first.csv")
    assert [set(gm.read_otree(folder, app)["choice"]) for app in ("one", "two")] == [{"try"}, {"NA", "Köpfe"}]


def sorted_wide(rows, app):
    """A wide file whose nine columns that hold for all apps come first."""
    header, *people = wide(rows, [app])
    order = sorted(range(len(header)), key=lambda j: header[j].startswith(app))
    return [[row[j] for j in order] for row in [header, *people]]


def test_a_double_star_is_recursive(write, tmp_path):
    (tmp_path / "a" / "b").mkdir(parents=True)
    for folder, session, stamp in [("", "s1", "240131_0915"), ("a/b/", "s2", "240201_1400")]:
        write(per_app(of_session(session)), f"{folder}data.csv")
        write(as_ztree_writes(ztree_lines(stamp)), f"{folder}{stamp}.xls")
    assert gm.read_otree(tmp_path / "**" / "*.csv")["session"].nunique() == 2
    assert gm.read_ztree(tmp_path / "**" / "*.xls")["session"].nunique() == 2
    assert gm.read_otree(tmp_path).attrs["skipped"][str(tmp_path / "a")] == "a subfolder"
    with pytest.raises(FileNotFoundError, match=r"\*\*"):
        gm.read_otree(tmp_path / "a")


@pytest.mark.parametrize("layout", [per_app, wide])
@pytest.mark.parametrize("asked", [(), (1,), (3,), (1, 2)])
@pytest.mark.parametrize("paid", [(), (1,), (3,)])
def test_a_choice_that_never_changes_is_still_play(write, layout, asked, paid):
    rows = [
        {**row, "player.choice": "ab"[row["player.id_in_group"] - 1], "player.note": ""}
        | {"player.payoff": 5 * (t in paid), "player.belief": i if t in asked else ""}
        for i, row in enumerate(otree_rows())
        for t in [row["subsession.round_number"]]
    ]
    assert len(gm.read_otree(write(layout(rows)))) == 18


def test_a_choice_that_all_share_is_still_play(write):
    rows = changed(otree_rows(), lambda code, t: True, player__choice="stag", player__note="", player__payoff=0)
    assert len(gm.read_otree(write(per_app(rows)))) == 18


@pytest.mark.parametrize(("page", "played"), [(9, (1, 2)), (9, (1, 3)), (1, (1,))])
def test_a_role_fixed_in_advance_is_no_play(write, page, played):
    rows = [
        {**row, "player.type": row["player.id_in_group"], "participant._index_in_pages": page} for row in otree_rows()
    ]
    with pytest.warns(gm.MissingDataWarning, match="unplayed"):
        assert set(gm.read_otree(write(per_app(unplayed(rows, lambda c, t: t not in played))))["period"]) == set(played)


def test_a_ztree_folder(write):
    file = write(as_ztree_writes(ztree_lines()), "240131_0915.xls")
    copy, payments = write(as_workbook(ztree_lines()), "240131_0915.xlsx"), write(b"Subject\tName\n1\tX\n", "pay.xls")
    others = [write(b"Subject\t1\t2\n", "240131_0915.sbj"), write(b"\0\1", "240131_0915.gsf")]
    with pytest.warns(gm.MissingDataWarning, match="Skipped '[^']*pay.xls', which"):
        table = gm.read_ztree(file.parent)
    assert_frame_equal(table, gm.read_ztree(file))
    assert set(table.attrs["skipped"]) == set(map(str, [copy, payments, *others]))
    with pytest.raises(ValueError, match="is in both"):
        gm.read_ztree([file, write(as_ztree_writes(ztree_lines()[:11]), "early.xls")])


ANSWERS = (
    "D:\\lab\\240131_0915.sbj\r\nSubject\t2\t1\nclient\t07\t12\n"
    'age\t23\t\nwhy[1]\t"fair\tgrößer als 5"\nboxes\ta;c\tb\n'
)


@pytest.mark.parametrize("content", [ANSWERS, ANSWERS.replace("\n", "\t\n").replace("\r\t", "\r")])
def test_the_questionnaire_joins_by_subject(write, content):
    folder = write(as_ztree_writes(ztree_lines()), "240131_0915.xls").parent
    file = write(content.encode("cp1252"), "renamed.sbj")
    answers = gm.read_ztree(folder, "questionnaire")
    assert_frame_equal(gm.read_ztree(file), answers)
    assert list(answers.columns) == ["session", "subject", "client", "age", "why_1", "boxes"]
    joined = gm.read_ztree(folder).merge(answers, on=["session", "subject"], validate="m:1")
    assert len(joined) == 6 and joined.groupby("Subject")["why_1"].first().tolist() == ['größer als 5"', '"fair']
    assert answers["client"].tolist() == ["07", "12"] and answers["age"].fillna(0).tolist() == [23, 0]


def test_answers_that_break_the_layout(write):
    start = b"Subject\t1\t2\t3\n"
    answers = gm.read_ztree(write(start + b"why\ta\tb\nc\td\nage\t1\t2\t3\n", "240131_0915.sbj"))
    assert answers["why"].tolist() == ["a", "b\nc", "d"] and answers["age"].tolist() == [1, 2, 3]
    for line, problem in [(b"why\ta\tb\tc\td\n", "5 values"), (b"why\ta\nage\t1\t2\t3\n", "2 values")]:
        with pytest.raises(ValueError, match=f"line 2: {problem}"):
            gm.read_ztree(write(start + line, "240131_0915.sbj"))
    with pytest.raises(ValueError, match="other subjects"):
        gm.read_ztree(write(start + b"Subject\t3\t2\t1\n", "240131_0915.sbj"))


def test_text_cells_of_a_workbook_stay_text(tmp_path):
    rows, file = pd.DataFrame(otree_rows()), tmp_path / "book.xlsx"
    extra = {"player.voucher": "12e4", "player.pin": "1234", "player.bid": [1, "2", "NA"] * 6, "player.end": np.inf}
    rows.assign(**extra).astype({"subsession.round_number": str}).to_excel(file, index=False)
    with pytest.warns(gm.MissingDataWarning, match="text: 'player.pin' because the workbook stores it as text"):
        table = gm.read_otree(file)
    assert table.loc[1, ["voucher", "pin", "bid", "end", "period"]].tolist() == ["12e4", "1234", 2, np.inf, 1]
    rows.astype(str).to_excel(file, index=False)
    assert gm.read_otree(file)["payoff"].tolist() == rows["player.payoff"].tolist()


EAST_ASIAN = {
    "gbk": "是 否 男 女 同意 A型 合作 左 红 学生 经济学",
    "big5": "是 否 男 女 同意 合作 左 紅 學生",
    "cp932": "はい いいえ 男 女 左 右 協力 赤 学生 東京 グー",
    "euc_jp": "はい 男 女 協力",
    "cp949": "예 아니오 남 여 협력 학생 찬성",
}


@pytest.mark.parametrize("encoding", EAST_ASIAN)
def test_one_east_asian_word_is_never_garbled(write, encoding):
    for word in EAST_ASIAN[encoding].split():
        file = write(as_text(per_app([{**row, "player.choice": word} for row in otree_rows(1)]), encoding=encoding))
        with pytest.raises(ValueError, match="encoding=") as error:
            gm.read_otree(file)
        assert word in str(error.value)
        assert set(gm.read_otree(file, encoding=encoding)["choice"]) == {word}


WESTERN = "Köpfe süß Größe Ärger Übung été à préférée ação não años ¿Qué don’t l’été 5€ £5 20°C m² Århus päästä “yes”"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_one_western_word_raises_no_alarm(write, encoding):
    for word in [*WESTERN.split(), "“I think”", "a – b", "§ 3", "£5–£10", "ok…"]:
        rows = [{**row, "player.choice": f"x {word}"} for row in otree_rows(1)]
        assert set(gm.read_otree(write(as_text(per_app(rows), encoding=encoding)))["choice"]) == {f"x {word}"}


def test_headings_in_capitals(write):
    header, *rows = per_app(otree_rows())
    for respell in (str.upper, str.capitalize):
        assert_frame_equal(*(gm.read_otree(write([list(map(f, header)), *rows])) for f in (respell, str)))


def test_thousands_are_read_once_the_decimal_mark_is_named(write):
    file = write(per_app([{**row, "player.a": "1,200", "player.b": "1\xa0200"} for row in otree_rows()]))
    with pytest.warns(gm.MissingDataWarning, match="'1,200' on line 2 .pass decimal="):
        assert gm.read_otree(file).loc[0, ["a", "b"]].tolist() == ["1,200", 1200]
    assert set(gm.read_otree(file, decimal=".")["a"]) == {1200}
