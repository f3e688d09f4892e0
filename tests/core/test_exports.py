"""Summaries keep users' labels as text, and saved files hold only plain data."""

import csv
import io
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest

import gamemetrics as gm
from gamemetrics.core.output import storage
from gamemetrics.core.output.tables import Summary
from tests.core.sticky import DATA, build

LABELS = {0: "<b>", 1: "a_b & 5%", 2: "=1+1"}
FIT = build(DATA.assign(arm=(DATA["subject"] % 3).map(LABELS), **{"=x<i>": DATA["group"]})).fit(
    cov_type="cluster", cov_kwds={"groups": "=x<i>"}
)


@pytest.mark.parametrize("summary", [FIT.summary(), FIT.summary2(), gm.compare({"@<i>": FIT})], ids=type)
def test_labels_stay_text(summary):
    assert all(label in summary.as_text() for label in LABELS.values())
    html, latex = summary.as_html(), summary.as_latex()
    assert "&lt;b&gt;" in html and "a_b &amp; 5%" in html and "<b>" not in html and "<i>" not in html
    assert summary._repr_html_() == html
    assert r"a\_b \& 5\%" in latex and "<b>" not in latex
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "level[a_b & 5%]" in cells and not any(cell.startswith(("=", "@")) for cell in cells)


def test_other_results_print_and_show_in_a_notebook():
    for results in (FIT.bootstrap(3, groups="subject", progress=False), FIT.cluster_diagnostics()):
        assert "level[<b>]" in repr(results) and "level[&lt;b&gt;]" in results._repr_html_()


def test_csv_keeps_negative_numbers_but_no_formula():
    text = Summary("t", {}, [pd.DataFrame({"=1+1": [-1.5]}, index=["-x"])]).as_csv()
    assert list(csv.reader(io.StringIO(text)))[1:] == [["", "'=1+1"], ["'-x", "-1.5000"]]


def test_the_summary_says_how_the_fit_was_made():
    res = build(fixed={"level[a]": 0}, bounds={"stay": (None, 0)}).fit(cov_type="cluster", cov_kwds={"groups": "group"})
    text = " ".join(str(res.summary()).split())
    for fact in ("Covariance Type: cluster", "Subjects: 32", "Clusters: 8", "Converged: True", "level[a] = 0"):
        assert fact in text
    assert "On a bound" in text and res._repr_html_() == res.summary().as_html()


def test_tables_of_every_type_survive():
    table = pd.DataFrame(
        {
            "int": pd.array([1, None], "Int64"),
            "text": ["a", None],
            "category": pd.Categorical(["y", "x"], ["y", "x", "z"], ordered=True),
            "time": pd.to_datetime(["2024-01-01", None]),
            "mixed": pd.Series([1, "a"], dtype=object),
            3: [True, False],
        }
    ).set_axis(pd.MultiIndex.from_tuples([("s", 1), ("t", 2)], names=["a", None]))
    back = storage.decode(storage.encode(table))
    pd.testing.assert_frame_equal(back.drop(columns="text"), table.drop(columns="text"))
    assert back["text"].isna().tolist() == [False, True]


@pytest.mark.parametrize("extreme", [0, 127, 128, -128, -129, 2**31, 2**63 - 1, -(2**63)])
def test_narrowed_integers_come_back_whole(extreme):
    values = np.array([0] * 100 + [extreme], dtype=np.int64)
    back = storage.decode(storage.encode(values))
    assert back.dtype == values.dtype and (back == values).all()


def test_a_saved_file_names_nothing_but_arrays_and_the_reader(tmp_path):
    FIT.save(tmp_path / "fit")
    words = {arg for _, arg, _ in pickletools.genops((tmp_path / "fit").read_bytes()) if isinstance(arg, str)}
    assert {word for word in words if word.startswith(("numpy", "pandas", "patsy", "gamemetrics."))} == {
        "numpy",
        "gamemetrics.core.storage",
    }
    from statsmodels.iolib import load_pickle

    assert load_pickle(tmp_path / "fit").bse.equals(FIT.bse)


def test_foreign_cut_and_newer_files_are_refused(tmp_path):
    file = tmp_path / "fit"
    FIT.save(file)
    for content in (file.read_bytes()[:500], pickle.dumps(np.ones(2)), b"subject,period\n1,2\n", b""):
        with pytest.raises(ValueError, match="damaged or was not written"):
            gm.load(io.BytesIO(content))
    storage.save({**FIT.to_state(), "format": storage.FORMAT + 1}, file)
    with pytest.raises(ValueError, match="Upgrade gamemetrics"):
        gm.load(file)


def bounded(n_cells):
    """A fit whose lag coefficient is on a bound in every cell."""
    data = DATA.assign(arm=DATA["subject"] % n_cells)
    name = build().parameters.structural[-1]
    return build(data, vary=[name], bounds={name: (5, None)}).fit(), name


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_a_summary_marks_a_bound_in_its_row_and_prints_no_nan(kind):
    res, name = bounded(10)
    summary = getattr(res, kind)()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "nan" not in text.lower() and text.count("on bound") == 10
    assert all(line.startswith(name) for line in str(summary).splitlines() if "on bound" in line)
    assert "the 10 estimates so marked" in " ".join(str(summary).split())
    assert res.summary2().tables[1]["Std.Err."].isna().sum() == 10


def test_no_stars_without_a_standard_error():
    from stargazer.stargazer import Stargazer
    from statsmodels.iolib.summary2 import summary_col

    res, name = bounded(2)
    table = Stargazer([res])
    for text in (table.render_latex(), table.render_html(), str(summary_col([res], stars=True))):
        lines = [line for line in text.splitlines() if line.count("5.000")]
        assert len(lines) == 2 and "*" not in "".join(lines) and res.pvalues.dropna().max() < 0.01 and "***" in text
    assert np.isnan(res.pvalues[f"{name}[0]"]) and type(pickle.loads(pickle.dumps(res.pvalues))) is pd.Series


def test_a_comparison_keeps_a_parameters_cells_together():
    stubs = [row[0].data for row in gm.compare([build(rhs="1").fit(), build().fit()]).tables[0][1:8:2]]
    assert [stub.partition("[")[0] for stub in stubs[:3]] == [stubs[0]] * 3
