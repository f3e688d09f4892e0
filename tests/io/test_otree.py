import keyword

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gamemetrics as gm
from tests.io.exports import RESAVED, as_text, as_workbook, otree_rows, per_app, wide


def changed(rows, where, **values):
    """Rows with new values, written ``player__choice``, wherever ``where(code, round)`` holds."""
    values = {name.replace("__", ".", 1): value for name, value in values.items()}
    return [{**r, **values} if where(r["participant.code"], r["subsession.round_number"]) else r for r in rows]


def unplayed(rows, where):
    return changed(rows, where, player__choice="", player__note="", player__payoff=0.0)


def test_per_app_file(write):
    table, rows = gm.read_otree(write(per_app(otree_rows()))), pd.DataFrame(otree_rows())
    assert list(table.columns[:4]) == ["session", "subject", "period", "group"]
    assert table["subject"].tolist() == rows["participant.code"].tolist()
    assert table["choice"].tolist() == rows["player.choice"].tolist()
    assert table["payoff"].tolist() == rows["player.payoff"].tolist()
    assert table["note"].dropna().unique().tolist() == ['a "b"; c,\nd']
    assert table["group"].unique().tolist() == ["s1-1", "s1-2", "s2-1"]
    assert table.attrs["left_out"] == {"demo": 0, "bots": 0, "unplayed": 0, "repeated": 0}


def test_wide_file_equals_the_joined_per_app_file(write):
    rows = [row for row in otree_rows() if (row["session.code"], row["subsession.round_number"]) != ("s2", 3)]
    files = [write(per_app(rows)), write(wide(rows, ["intro", "pennies"]), "wide.csv")]
    joined = gm.read_otree(files)
    assert joined.groupby("session")["session_config_stakes"].first().to_dict() == {"s1": "hoch", "s2": "süß"}
    assert_frame_equal(gm.read_otree(files[1], "pennies"), joined, check_like=True)
    assert_frame_equal(gm.read_otree(files[0].parent, "pennies"), joined, check_like=True)
    assert_frame_equal(gm.read_otree(str(files[0].parent / "*.csv")), joined)


def test_the_app_must_be_named_and_exist(write):
    file = write(wide(otree_rows(), ["intro", "pennies"]))
    with pytest.raises(ValueError, match="'intro', 'pennies'.*app="):
        gm.read_otree(file)
    with pytest.raises(ValueError, match="Did you mean 'pennies'"):
        gm.read_otree(file, "penies")


def test_a_folder_of_several_apps(write):
    folder = write(per_app(otree_rows(3)), "pennies_2024-01-31.csv").parent
    write(per_app(otree_rows(1)), "pennies_quiz_2024-01-31.csv")
    assert [gm.read_otree(folder, app)["period"].max() for app in ("pennies", "pennies_quiz")] == [3, 1]
    with pytest.raises(ValueError, match="different apps"):
        gm.read_otree(folder)
    with pytest.raises(ValueError, match="no file of the app 'auction'"):
        gm.read_otree(folder, "auction")


def test_participants_that_the_wide_file_lacks(write):
    files = [write(per_app(otree_rows())), write(wide(otree_rows()[:12]), "wide.csv")]
    with pytest.warns(gm.MissingDataWarning, match="2 participants .first: q1w2e3r4"):
        assert gm.read_otree(files)["session_config_stakes"].isna().sum() == 6


@pytest.mark.parametrize(
    ("reason", "n", "rows"),
    [
        ("demo", 6, [{**r, "session.is_demo": r["session.code"] == "s2"} for r in otree_rows()]),
        ("bots", 3, changed(otree_rows(), lambda code, t: code == "ab12cd34", participant___is_bot=1)),
        ("unplayed", 6, unplayed(otree_rows(), lambda code, t: t == 3)),
        ("unplayed", 6, [{**r, "player.arm": r["session.code"]} for r in unplayed(otree_rows(), lambda c, t: t == 3)]),
        ("unplayed", 3, changed(otree_rows(), lambda code, t: code == "ab12cd34", participant__visited=0)),
        ("repeated", 4, otree_rows() + otree_rows()[:4]),
    ],
)
def test_rows_are_left_out_counted_and_can_be_kept(write, reason, n, rows):
    file = write(per_app(rows))
    with pytest.warns(gm.MissingDataWarning, match=f"{n} rows .*keep_{reason}") as caught:
        table = gm.read_otree(file)
    assert len(caught) == 1 and len(table) == len(rows) - n and table.attrs["left_out"][reason] == n
    assert len(gm.read_otree(file, **{f"keep_{reason}": True})) == len(rows)


def test_a_timeout_stays_but_a_dropout_goes(write):
    rows = unplayed(otree_rows(), lambda code, t: (code, t) in [("ab12cd34", 3), ("12345678", 1), ("12345678", 3)])
    rows = changed(rows, lambda code, t: code == "12345678", participant___index_in_pages=5)
    with pytest.warns(gm.MissingDataWarning, match="1 rows of unplayed"):
        table = gm.read_otree(write(per_app(rows)))
    blank = table[table["choice"].isna()]
    assert list(zip(blank["subject"], blank["period"], strict=True)) == [("12345678", 1), ("ab12cd34", 3)]


@pytest.mark.parametrize("layout", [per_app, wide])
def test_the_later_of_two_downloads_wins_in_any_order(write, layout):
    early = changed(otree_rows(), lambda code, t: True, participant___index_in_pages=4)
    early = changed(unplayed(early, lambda code, t: t == 3), lambda code, t: t == 2, player__payoff=0.0)
    files = [write(layout(early), "early.csv"), write(layout(otree_rows()), "late.csv")]
    for order in (files, files[::-1]):
        with pytest.warns(gm.MissingDataWarning, match="repeated"):
            assert_frame_equal(gm.read_otree(order), gm.read_otree(files[1]))


def test_conflicting_rows_are_refused(write):
    rows = otree_rows() + [{**otree_rows()[0], "player.payoff": 99}]
    with pytest.raises(ValueError, match="00123456 has two rows for round 1 that differ in player.payoff"):
        gm.read_otree(write(per_app(rows)))


def test_only_demo_sessions(write):
    with pytest.raises(ValueError, match="No row remains.*keep_demo"):
        gm.read_otree(write(per_app(changed(otree_rows(), lambda code, t: True, session__is_demo=1))))


def test_names_are_distinct_and_formula_safe(write):
    extra = {"player.period": 7, "player.return": 8, "player.group_total": 1, "group.total": 2}
    rows = [{k: v for k, v in {**row, **extra}.items() if k != "player.payoff"} for row in otree_rows()]
    table = gm.read_otree(write(per_app(rows)))
    assert table.columns.is_unique and all(name.isidentifier() and not keyword.iskeyword(name) for name in table)
    expected = {"period": 1, "player_period": 7, "return_": 8, "player_group_total": 1, "group_total": 2}
    assert table.loc[0, list(expected)].to_dict() == expected


def test_a_column_has_one_type_across_files(write):
    rows = otree_rows()
    numbers = [{**row, "player.choice": i} for i, row in enumerate(rows[:12])]
    table = gm.read_otree([write(per_app(numbers), "a.csv"), write(per_app(rows[12:]), "b.csv")])
    assert table["choice"].tolist()[10:13] == ["10", "11", "Köpfe"]


@pytest.mark.parametrize("layout", [per_app, wide])
@pytest.mark.parametrize("how", RESAVED)
def test_saved_again_from_a_spreadsheet(write, layout, how):
    rows = layout(otree_rows())
    assert_frame_equal(gm.read_otree(write(RESAVED[how](rows), "again.csv")), gm.read_otree(write(rows)))


def test_downloads_joined_end_to_end(write):
    parts = [as_text(per_app(rows), encoding="utf-8-sig") for rows in (otree_rows()[:12], otree_rows()[12:])]
    assert_frame_equal(gm.read_otree(write(b"".join(parts), "joined.csv")), gm.read_otree(write(per_app(otree_rows()))))


def with_cell(name, value):
    rows = otree_rows()
    return as_text(per_app([rows[0], {**rows[1], name: value}, *rows[2:]]))


WHOLE = as_text(per_app(otree_rows()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WHOLE[:-8], "line 21: 12 values stand under 14 headings. The file is truncated"),
        (WHOLE[: WHOLE.index(b"c,\n") + 3], "line 7: a quoted text does not end"),
        (WHOLE[: WHOLE.index("ö".encode()) + 1], "line 2: the file ends inside a character"),
        (WHOLE + b"Total,,,,,,,31.5,,,,,,\r\n", "line 22: participant.code is blank"),
        (WHOLE.replace(b"1.25", b"1,25"), "line 3: 15 values"),
        (with_cell("participant.code", "1.23E+45"), "line 3: a spreadsheet turned participant.code"),
        (with_cell("player.payoff", "01. Mai"), "line 3: player.payoff is '01. Mai'"),
        (as_text(per_app(otree_rows())[:1]), "no rows"),
        (as_text([row[:-2] for row in per_app(otree_rows())]), "lacks session.code"),
        (b"a,b\n1,2\n", "line 1: this is no oTree export: it starts with 'a,b'"),
        (b"240131_0915\t1\tglobals\tPeriod\r\n", "use read_ztree"),
        (b"", "it is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary data"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel 97"),
        (as_workbook(per_app(otree_rows()))[:900], "truncated workbook"),
        (as_workbook(per_app(otree_rows()), ["Copy"], per_app(otree_rows())), "'Sheet', 'Copy'.*sheet="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore::gamemetrics.MissingDataWarning")
def test_damage_is_refused_with_its_line(write, content, message):
    with pytest.raises(ValueError, match=message):
        gm.read_otree(write(content))


def test_a_cut_inside_the_last_value_is_reported(write):
    with pytest.warns(gm.MissingDataWarning, match="line 21: no line break"):
        gm.read_otree(write(WHOLE.rstrip()))


def test_a_sheet_can_be_named(write):
    assert (
        len(
            gm.read_otree(write(as_workbook(per_app(otree_rows()), ["B"], per_app(otree_rows(1))), "a.xlsx"), sheet="B")
        )
        == 6
    )


@pytest.mark.parametrize(("word", "encoding"), [("Привет мир", "cp1251"), ("Köpfe", "mac_roman"), ("süß", "cp850")])
def test_other_code_pages_must_be_named(write, word, encoding):
    file = write(as_text(per_app([{**row, "player.choice": word} for row in otree_rows()]), encoding=encoding))
    with pytest.raises(ValueError, match="line 2: .*encoding="):
        gm.read_otree(file)
    assert set(gm.read_otree(file, encoding=encoding)["choice"]) == {word}


@pytest.mark.parametrize(("text", "decimal", "value"), [("1,250", ",", 1.25), ("1.250", ".", 1.25)])
def test_ambiguous_numbers_need_the_decimal_mark(write, text, decimal, value):
    file = write(as_text(per_app([{**row, "player.payoff": text} for row in otree_rows()]), ";"))
    with pytest.raises(ValueError, match="line 2: 'player.payoff' has .*decimal="):
        gm.read_otree(file)
    assert set(gm.read_otree(file, decimal=decimal)["payoff"]) == {value}


def test_codes_stay_text_and_spoilt_numbers_are_reported(write):
    rows = [
        {**r, "player.bits": "0101", "player.bid": 2.5, "player.age": "NA", "player.big": "1,234.5"}
        for r in otree_rows()
    ]
    rows[1]["player.bid"], rows[0]["player.age"] = "02-May", 31
    with pytest.warns(gm.MissingDataWarning, match="text: 'player.bid' because of '02-May' on line 3. If"):
        table = gm.read_otree(write(per_app(rows)))
    assert table.loc[0, ["bits", "bid", "age", "big"]].tolist() == ["0101", "2.5", 31, 1234.5]
    assert np.isnan(table.loc[1, "age"])


def test_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="matches no file"):
        gm.read_otree(tmp_path / "absent.csv")
    with pytest.raises(FileNotFoundError, match="holds no .csv"):
        gm.read_otree(tmp_path)
    with pytest.raises(TypeError, match="not a DataFrame"):
        gm.read_otree(pd.DataFrame())


def test_real_exports_agree_with_pandas_and_each_other(data_dir):
    raw = pd.read_csv(data_dir / "otree/bargaining_data.csv")
    raw = raw[raw["session.is_demo"] == 0].set_index(["participant.code", "subsession.round_number"])
    with pytest.warns(gm.MissingDataWarning, match="90 rows of demo"):
        joined = gm.read_otree(data_dir / "otree")
        assert_frame_equal(
            gm.read_otree(data_dir / "otree/all_apps_wide.csv", "live_bargaining"), joined, check_like=True
        )
    assert (len(joined), joined["subject"].nunique(), joined["session_config_name"].nunique()) == (864, 144, 4)
    assert set(joined.groupby(["period", "group"]).size()) == {3}
    ours = joined.set_index(["subject", "period"]).loc[raw.index]
    assert_allclose(ours[["payoff", "end_time"]], raw[["player.payoff", "player.end_time"]], rtol=1e-15)


def of_session(code):
    return [row for row in otree_rows() if row["session.code"] == code]


def in_progress(rows):
    """As downloaded before the third round."""
    return changed(unplayed(rows, lambda code, t: t == 3), lambda code, t: True, participant___index_in_pages=4)


@pytest.mark.parametrize("name", ["pennies_second.csv", "monday_2024-02-05.csv"])
def test_a_renamed_file_of_the_app_is_read_too(write, name):
    files = [write(per_app(of_session("s1")), "pennies_2024-01-31.csv"), write(per_app(of_session("s2")), name)]
    if name.startswith("pennies"):
        assert len(gm.read_otree(files, "pennies")) == 18
    else:
        with pytest.warns(gm.MissingDataWarning, match="monday_2024-02-05.csv.*6 rows"):
            assert len(gm.read_otree(files, "pennies")) == 12


def test_a_field_that_the_wide_file_lacks_loses_no_session(write):
    rows = changed(otree_rows(), lambda code, t: True, player__seconds=3)
    files = [write(per_app(rows), "pennies_2024-02-05.csv"), write(wide(of_session("s1")), "wide.csv")]
    with pytest.warns(gm.MissingDataWarning, match="in no wide file"):
        assert gm.read_otree(files, "pennies")["seconds"].tolist() == [3] * 18


@pytest.mark.parametrize("app", [None, "pennies"])
@pytest.mark.parametrize("name", ["data.csv", "pennies_2024-01-31.csv"])
def test_a_later_wide_file_completes_an_earlier_per_app_file(write, app, name):
    files = [write(per_app(in_progress(otree_rows())), name), write(wide(otree_rows()), "wide.csv")]
    with pytest.warns(gm.MissingDataWarning, match="18 rows repeated"):
        assert_frame_equal(gm.read_otree(files, app), gm.read_otree(files[1]), check_like=True)


def test_a_stale_per_app_file_of_an_unknown_app_is_reported(write):
    files = [write(per_app(in_progress(otree_rows()))), write(wide(otree_rows(), ["a", "b"]), "wide.csv")]
    with pytest.warns(gm.MissingDataWarning) as caught:
        gm.read_otree(files)
    assert "6 participants are further along" in str(caught[0].message)


def test_an_earlier_download_does_not_decide_what_was_played(write):
    late = unplayed(changed(otree_rows(), lambda code, t: True, player__arm="x"), lambda code, t: t == 3)
    early = changed(unplayed(late, lambda code, t: True), lambda c, t: True, player__arm="")
    early = changed(early, lambda code, t: True, participant___index_in_pages=0)
    with pytest.warns(gm.MissingDataWarning):
        table = gm.read_otree([write(per_app(early), "early.csv"), write(per_app(late), "late.csv")])
    assert table.attrs["left_out"] == {"demo": 0, "bots": 0, "unplayed": 6, "repeated": 18}


def test_a_treatment_field_that_older_sessions_lack_makes_no_round_played(write):
    new = unplayed(changed(of_session("s2"), lambda code, t: True, player__arm="x"), lambda code, t: t == 3)
    with pytest.warns(gm.MissingDataWarning, match="2 rows of unplayed"):
        gm.read_otree([write(per_app(of_session("s1")), "old.csv"), write(per_app(new), "new.csv")])


def test_a_no_show_without_a_treatment_makes_no_round_played(write):
    rows = unplayed(changed(otree_rows(), lambda code, t: True, player__arm="x"), lambda code, t: t == 3)
    absent = lambda code, t: code == "zz9x8y7w"  # noqa: E731
    rows = changed(unplayed(rows, absent), absent, player__arm="", participant__visited=0)
    with pytest.warns(gm.MissingDataWarning, match="8 rows of unplayed"):
        assert gm.read_otree(write(per_app(rows)))["period"].max() == 2


def test_two_apps_of_different_sessions_are_not_stacked(write):
    other = [{name.replace("choice", "bid"): value for name, value in row.items()} for row in of_session("s2")]
    files = [write(per_app(of_session("s1")), "pennies_2024-01-31.csv"), write(per_app(other), "sale_2024-01-31.csv")]
    with pytest.raises(ValueError, match="different apps"):
        gm.read_otree(files)
    assert len(gm.read_otree(files, "sale")) == 6


def test_a_dropout_regrouped_between_downloads_is_no_conflict(write):
    late = unplayed(otree_rows(), lambda code, t: code == "12345678" and t == 3)
    late = changed(late, lambda code, t: code == "12345678", participant___index_in_pages=4)
    early = changed(in_progress(otree_rows()), lambda code, t: t == 3, group__id_in_subsession=1)
    with pytest.warns(gm.MissingDataWarning):
        table = gm.read_otree([write(per_app(late), "late.csv"), write(per_app(early), "early.csv")])
    assert table.attrs["left_out"] == {"demo": 0, "bots": 0, "unplayed": 1, "repeated": 18}
