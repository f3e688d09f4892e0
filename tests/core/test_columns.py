"""Columns as other programs hand them over, missing inputs, limits of size, and saving."""

import datetime
import io
import os
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gamemetrics as gm
from gamemetrics.core.output import storage
from tests.core import sticky

pytestmark = pytest.mark.filterwarnings("ignore::gamemetrics.MissingDataWarning")
DATA = sticky.simulate(n_groups=2, n_periods=8).drop(columns="lag")
DATA["age"] = 20 + 5 * DATA["subject"] % 47
DATA["x"] = np.random.default_rng(0).integers(-8, 9, len(DATA)) / 4
HOLES = DATA.assign(x=DATA["x"].mask(DATA.index % 11 == 3), arm=DATA["arm"].mask(DATA.index % 11 == 3))


def probit(rhs, data=DATA, **keywords):
    keywords = {"subject": "subject", "period": "period", "errors": "iid", **keywords}
    return gm.PeerProbitGHK.from_formula(f"y ~ {rhs}", data, eval_env=1, **keywords)


WHOLE = ["int8", "uint8", "int16", "int32", "uint64", "Int8", "UInt16", "float32", "Float64", object]
TYPES = {
    "y": [*WHOLE, bool, "boolean", "category"],
    "subject": [*WHOLE, "category", str],
    "period": [*WHOLE, "category", str],
    "age": WHOLE,
    "x": ["float32", "Float32", "float16", object],
    "arm": [object, "string", "category"],
}
RHS = "x + I(age**3 / 1000) + I((40 - age) * x / 7) + arm"


@given(st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in TYPES.items()}))
def test_a_change_of_dtype_never_changes_a_fit(types):
    found, expected = probit(RHS, DATA.astype(types)).fit(), probit(RHS).fit()
    assert_allclose(found.params, expected.params, atol=1e-7)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_polars_and_arrow_tables(library):
    module, columns = pytest.importorskip(library), HOLES.astype(object).where(HOLES.notna(), None).to_dict("list")
    table = (
        module.table(columns)
        if library == "pyarrow"
        else module.DataFrame(columns, schema_overrides={"age": module.Int8})
    )
    expected = probit(RHS, HOLES).fit()
    assert_allclose(probit(RHS, table).fit().params, expected.params)
    assert_allclose(expected.predict(table), expected.predict())


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_blank_text_is_missing(dtype):
    text = DATA["y"].map({0: "no", 1: "yes"})
    blank = HOLES.assign(y=text.mask(DATA.index % 7 == 0, " ").astype(dtype), arm=HOLES["arm"].fillna("").astype(dtype))
    expected = probit("arm", HOLES.assign(y=text.mask(DATA.index % 7 == 0)))
    assert probit("arm", blank).loglike([0.1, 0.2, 0.3]) == expected.loglike([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="'arm' is missing at"):
        probit("1", blank, group="arm")


def positive(x):
    return x > 0


def filled(x):
    return x.fillna(0.5)


@pytest.mark.parametrize(
    "term",
    [
        *("I(x > 0)", "C(x > 0)", "I((x > 0) & (age > 30))", "I(1.0 * (arm == 'a'))", "np.where(x > 0, 2.0, 1.0)"),
        *("x.isin([0, 1])", "I(x > x.mean())", "positive(x)", "np.log(1 + (Q('x') > 0))", "center(x > 0)"),
        *("center(x)", "standardize(x)", "bs(x, df=3)", "cr(x, df=3, constraints='center')"),
    ],
)
def test_a_row_with_a_missing_input_is_missing(term):
    assert_array_equal(probit(term, HOLES).used, HOLES["x"].notna())


@pytest.mark.parametrize(
    "term", ["I(x.fillna(0) > 0)", "x.isna()", "np.where(np.isnan(x), 0, x)", "np.nan_to_num(x)", "filled(x)"]
)
def test_a_formula_may_fill_on_purpose(term):
    assert probit(term, HOLES).used.all()


def test_transforms_and_lags_use_the_known_rows():
    def column(term):
        return probit(term, HOLES).sample.exog[:, 1]

    sign = (HOLES["x"] > 0).where(HOLES["x"].notna()).astype(float)
    assert_allclose(column("center(x)"), HOLES["x"] - HOLES["x"].mean())
    assert_allclose(column("subject_mean(x > 0)"), sign.groupby(HOLES["subject"]).transform("mean"))
    for term in ("lag(x > 0)", "I(lag(x) > 0)"):
        assert_allclose(column(term), sign.groupby(HOLES["subject"]).shift(fill_value=0))


def test_lag_and_subject_mean_work_in_vary():
    data = DATA.assign(mean=DATA.groupby("subject")["x"].shift(fill_value=0).groupby(DATA["subject"]).transform("mean"))
    found, expected = (sticky.build(data, "1", vary={"stay": rhs}) for rhs in ("subject_mean(lag(x))", "mean"))
    assert found.loglike([0.1, 0.2, 0.3]) == pytest.approx(expected.loglike([0.1, 0.2, 0.3]))


def test_robust_is_not_taken_for_nonrobust():
    with pytest.raises(ValueError, match="Use 'cluster'") as error:
        sticky.build().fit(cov_type="robust")
    assert "nonrobust" not in str(error.value)


@pytest.mark.parametrize(
    ("rhs", "fixed", "n"), [("1", "P(a->a)", 6), ("arm", "P(a->b)[a]", 14), ("age", "P(a->b)", 12)]
)
def test_shares_that_fixed_forces_to_zero_are_not_free(rhs, fixed, n):
    states = {name: {0: p, 1: 1 - p} for name, p in zip("abc", (0.1, 0.5, 0.9), strict=True)}
    model = gm.HMMStrategy.from_formula(
        f"y ~ {rhs}", DATA, subject="subject", period="period", states=states, fixed={fixed: 1}
    )
    assert len(model.param_names) == n


OVERSIZED = """
import resource
import numpy as np, pandas as pd, pytest
from gamemetrics import HMMStrategy, PeerProbitGHK
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
spent = int(resource.getrusage(resource.RUSAGE_SELF).ru_utime)
resource.setrlimit(resource.RLIMIT_CPU, (spent + 60, spent + 60))
row = np.arange(30_000)
data = pd.DataFrame(dict(subject=row // 10, period=row % 10, y=row % 7 % 2, x=np.sin(row), a=row % 900, b=row % 899))
panel = dict(subject="subject", period="period")
few = HMMStrategy.from_formula("y ~ 1", data[:40], states=2, **panel)
for call, mistake in [
    (lambda: PeerProbitGHK.from_formula("y ~ C(x)", data, **panel), "continuous variable"),
    (lambda: PeerProbitGHK.from_formula("y ~ C(a):C(b)", data, **panel), "continuous variable"),
    (lambda: PeerProbitGHK.from_formula("y ~ x", data, draws=10**9, **panel), "draws"),
    (lambda: HMMStrategy.from_formula("y ~ C(subject)", data, states=2, **panel), "identifier"),
    (lambda: HMMStrategy.from_formula("y ~ 1", data, states=500, **panel), "states"),
    (lambda: HMMStrategy.from_formula("x ~ 1", data, states=2, **panel), "actions"),
    (lambda: HMMStrategy.from_formula("y ~ 1", data[:40], states=9, **panel).fit(), "parameters"),
    (lambda: few.fit_bayes(draws=10**9), "draws"),
    (lambda: few.fit(n_starts=10**9), "starts"),
]:
    with pytest.raises(ValueError, match=mistake):
        call()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
def test_oversized_requests_are_refused_under_caps_on_memory_and_time():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run([sys.executable, "-c", OVERSIZED], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def reloaded(res, edit=lambda content: None):
    state, file = res.to_state(), io.BytesIO()
    content = storage.decode(state["content"])
    edit(content["model"])
    storage.save({**state, "content": storage.encode(content)}, file)
    return gm.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "code",
    [
        "I(x + open('marker', 'w').write(''))",
        "np.savetxt('marker', x)",
        "x.to_csv('marker')",
        "I(Q('__builtins__')['open']('marker', 'w'))",
        "arm.map(open)",
        "I([open('marker', 'w') for _ in x])",
    ],
)
def test_neither_loading_nor_predicting_runs_code_from_a_file(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    res = probit("x").fit()
    with pytest.raises(ValueError, match="damaged or was edited"):
        reloaded(res, lambda model: model.update(rhs=code))
    loaded = reloaded(
        res, lambda model: model.update(rhs=code, designs={f"linear:{code}": model["designs"]["linear:x"]})
    )
    with pytest.raises(ValueError, match="a loaded formula may call only"):
        loaded.predict(DATA)
    assert not list(tmp_path.iterdir())


def test_a_loaded_fit_predicts_new_rows_with_the_usual_functions():
    res = probit("np.log(age) + bs(x, df=3) + lag(x > 0) + C(Q('arm'), Treatment('b')) + I(period.isin([1, 2]))").fit()
    assert_allclose(reloaded(res).predict(DATA[40:]), res.predict()[40:])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (file := tmp_path / "fit.pickle").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        sticky.build().fit().save(file)
    assert file.read_bytes() == b"old" and list(tmp_path.iterdir()) == [file]


THREE = DATA["subject"] % 3
LABELS = {
    "cut": pd.cut(DATA["age"], [17, 30, 45, 70]),
    "qcut": pd.qcut(DATA["age"], 3),
    "date": THREE.map(lambda i: datetime.date(2024, 1, 1 + i)),
    "time": THREE.map(lambda i: datetime.time(9 + i)),
    "stamp": pd.to_datetime(THREE, unit="D"),
    "zoned": pd.to_datetime(100 * THREE, unit="D", utc=True).dt.tz_convert("Europe/Berlin"),
    "month": pd.to_datetime(40 * THREE, unit="D").dt.to_period("M"),
    "duration": pd.to_timedelta(THREE, unit="min"),
    "decimal": THREE.map(lambda i: Decimal(int(i)) / 4),
}


@pytest.mark.parametrize("kind", LABELS)
def test_any_ordinary_column_can_be_saved(kind):
    data = DATA.assign(label=LABELS[kind])
    res = sticky.build(data, "C(label)").fit(cov_type="cluster", cov_kwds={"groups": [["label", "subject"]]})
    for loaded in (reloaded(res), pickle.loads(pickle.dumps(res))):
        assert loaded.model.source.table["label"].tolist() == data["label"].tolist()
        assert_allclose(loaded.predict(data), res.predict())


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize("repeats", [1, 100], ids=["short", "long"])
def test_short_and_long_columns_are_coded_alike(dtype, repeats):
    from gamemetrics.core.data.columns import UNKNOWN, get_array, may_have_blanks, places

    def column(*values):
        return get_array(pd.DataFrame({"x": pd.Series(values * repeats, dtype=dtype)}), "x", "formula")

    lists, which = [["a", "b"], ["b", "c", "a"]], np.tile([0, 1, 1], repeats)
    assert places(column("a", "a", "c"), lists, which).tolist() == [0, 2, 1] * repeats
    assert places(column("c", None, " "), lists, which).tolist() == [UNKNOWN, -1, -1] * repeats
    assert may_have_blanks(column("a", None, " "))
