"""Estimated states keep one order."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gamemetrics as gm
from tests.hmm.plain import TWO, build

FREE = {"low": None, "high": None}
REVERSED = {"B(low:L)": 0.9, "B(high:L)": 0.1}
# The first action cannot order these two.
TIED = {"S1": {"a": 0.2, "b": 0.05, "c": 0.75}, "S2": {"a": 0.2, "b": 0.75, "c": 0.05}}


@pytest.fixture(scope="module")
def data():
    params, arms = {"P(low->high)": 0.1, "P(high->low)": 0.25}, {"a": {}, "b": {}}
    table = gm.hmm.simulate(TWO, params, n_subjects=25, n_periods=50, treatments=arms, seed=0)
    return table.assign(age=table["subject"] % 5)


@pytest.mark.parametrize("rhs", ["1", "C(treatment)", "age"])
def test_the_start_does_not_decide_the_labels(data, rhs):
    model = build(data, FREE, rhs)
    one, other = model.fit(n_starts=1), model.fit(REVERSED)
    assert one.params["B(low:L)"] < one.params["B(high:L)"]
    assert_allclose(other.params, one.params, atol=1e-5)
    assert_allclose(other.bse, one.bse, rtol=1e-3)


def test_every_labelling_of_three_states_with_covariates_has_one_order(data):
    model = build(data, 3, "age", vary=["P", "pi", "B"])
    params = np.random.default_rng(0).normal(0, 0.4, len(model.param_names))
    arranged = model.canonical(params)
    strategies = model.tables(arranged)[:, model.layout.positions["B"][:, 0]].mean(axis=0)
    assert not np.allclose(arranged, params) and (np.diff(strategies) > 0).all()
    assert model.loglike(arranged) == pytest.approx(model.loglike(params), rel=1e-10)


def test_cells_with_their_own_strategies_are_each_put_in_order(data):
    model = build(data, FREE, "C(treatment)", vary=["P", "pi", "B"])
    expected = model.fit(n_starts=1).params
    for cell in "ab":
        start = {f"{name}[{cell}]": value for name, value in REVERSED.items()}
        assert_allclose(model.fit(start).params, expected, atol=1e-5)


def test_fixed_and_bounds_anchor_the_labels(data):
    for keywords in ({"fixed": {"B(low:L)": 0.85}}, {"bounds": {"B(low:L)": (0.5, 1)}}):
        res = build(data, FREE, **keywords).fit(n_starts=3)
        assert res.strategies.loc["low", "L"] > 0.5 > res.strategies.loc["high", "L"]
    res = build(data, FREE, fixed={"P(low->high)": 0.25}).fit(n_starts=5)
    assert res.strategies.loc["low", "L"] > 0.5 and res.transition_matrix.loc["low", "high"] == 0.25


def test_known_states_stay_where_they_are(data):
    res = build(data, {"high": TWO["high"], "low": None}).fit(n_starts=2)
    assert list(res.strategies.index) == ["high", "low"] and res.params["B(low:L)"] < 0.2


def test_resampled_fits_keep_the_labels_of_the_estimate():
    res = build(gm.hmm.simulate(TIED, {"P": 0.1}, n_subjects=20, n_periods=60, seed=1), 2).fit(n_starts=2)
    draws = res.bootstrap(20, progress=False).draws
    assert 0 < (draws["B(S1:a)"] > draws["B(S2:a)"]).sum() < 20
    assert draws["B(S1:b)"].std() < 2 * res.bse["B(S1:b)"]
    jackknife = res.get_robustcov_results("jackknife", refit=True)
    assert jackknife.bse["B(S1:b)"] < 2 * res.bse["B(S1:b)"]


def test_a_near_tie_does_not_give_one_name_to_different_strategies():
    arms = {"x": {"B(S1:a)": 0.15, "B(S2:a)": 0.25}, "y": {"B(S1:a)": 0.25, "B(S2:a)": 0.15}}
    params = {"P": 0.1, "B(S1:b)": 0.05, "B(S2:b)": 0.7}
    table = gm.hmm.simulate(2, params, actions=list("abc"), n_subjects=20, n_periods=80, treatments=arms, seed=0)
    model = build(table, 2, "C(treatment)", vary=["P", "pi", "B"])
    for res, cell in itertools.product([model.fit(n_starts=3), model.fit_bayes(1500, 100, 2, progress=False)], "xy"):
        assert res.params[f"B(S1:b)[{cell}]"] < 0.15 < 0.6 < res.params[f"B(S2:b)[{cell}]"]
