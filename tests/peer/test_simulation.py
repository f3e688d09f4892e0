"""The simulator's design and its errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import gamemetrics as gm
from tests.peer.twin import GROUPS


def test_the_default_is_the_papers_design():
    data = gm.peer.simulate(seed=0)
    pd.testing.assert_frame_equal(data, gm.peer.simulate(gm.peer.PAPER_PARAMS, seed=0))
    assert list(data.columns) == ["group", "subject", "period", "y", "x"] and len(data) == 50 * 4 * 15
    x = gm.peer.simulate(n_groups=2000, n_periods=2, seed=0).pivot(index="subject", columns="period", values="x")
    # A standard normal truncated at 2 has variance 0.774.
    assert_allclose(x.cov(), 0.5 + np.eye(2) * 0.774 / 2, atol=0.03)


def test_histories_occur_with_the_probability_that_the_likelihood_gives():
    params = {"Intercept": -0.3, "own_lag": 0.5, "peer_lag": 0.9, "discount": 0.5, "sigma": 0.8, "rho": -0.5}
    data = gm.peer.simulate(params, n_groups=20_000, group_size=2, n_periods=3, dynamics="polya", seed=0)
    path = data["y"].to_numpy().reshape(-1, 6) @ 2 ** np.arange(6)
    _, first, counts = np.unique(path, return_index=True, return_counts=True)
    examples = data[data["group"].isin(first + 1)]
    model = gm.PeerProbitGHK.from_formula("y ~ 1", examples, **GROUPS, dynamics="polya", integration="quadrature")
    expected = len(path) * np.exp(model.loglikeobs(params).to_numpy().reshape(-1, 2).sum(axis=1))
    observed = counts[np.argsort(first)]
    # The 99.9% point of chi-square with 63 degrees of freedom.
    assert len(counts) == 64 and ((observed - expected) ** 2 / expected).sum() < 103.4


def test_a_stationary_start_keeps_the_share_level_but_for_the_first_periods_own_term():
    params = {"Intercept": 1, "first_period()": -0.5, "rho": 0.8}
    data = gm.peer.simulate(params, n_groups=5000, n_periods=3, dynamics=None, ar1_start="stationary", seed=0)
    assert_allclose(data.groupby("period")["y"].mean(), special.ndtr(0.6 * np.array([0.5, 1, 1])), atol=0.01)


def test_treatments_sizes_and_rematching():
    arms = {"low": {"Intercept": -9}, "high": {"Intercept": lambda rng, n: rng.uniform(9, 10, n)}}
    data = gm.peer.simulate({}, n_groups=2, group_size=[2, 5], treatments=arms, matching="random", seed=0)
    assert (data["y"] == (data["treatment"] == "high")).all()
    assert (data.groupby(["period", "group"]).size().unstack() == [2, 5, 2, 5]).all(axis=None)
    assert data.groupby("subject")["group"].nunique().max() == 2
    assert (data.groupby("group")["treatment"].nunique() == 1).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"params": {"peerlag": 1}}, "Did you mean 'peer_lag'"),
        ({"treatments": {"a": {"rho": 2}}}, r"rho must be finite and lie in \[-1, 1\]"),
        ({"params": {"own_lag": 1}, "dynamics": "polya"}, "lacks 'discount'"),
        ({"params": {"own_lag": 1}, "dynamics": None}, "no parameter 'own_lag'"),
        ({"group_size": [3, 4]}, "lists 2 groups"),
        ({"ar1_start": "stationery"}, "Did you mean 'stationary'"),
        ({"n_periods": 0}, "n_periods must be a whole number"),
    ],
)
def test_bad_designs(keywords, message):
    with pytest.raises(ValueError, match=message):
        gm.peer.simulate(**keywords)


def test_a_formula_that_uses_the_outcome_cannot_be_simulated():
    model = gm.PeerProbitGHK.from_formula("y ~ lag(y, 2)", gm.peer.simulate(n_groups=5, seed=0), **GROUPS)
    with pytest.raises(ValueError, match="uses the outcome 'y'"):
        model.simulate(model.start_params)


@pytest.mark.parametrize(
    "formula", ["I(act == 'in') ~ lag(act == 'in', 2)", "Q('y') ~ lag(y, 2)", "y ~ lag(Q('y'), 2)"]
)
def test_nor_can_one_that_uses_the_outcome_by_another_name(formula):
    data = gm.peer.simulate(n_groups=5, seed=0)
    model = gm.PeerProbitGHK.from_formula(formula, data.assign(act=np.where(data["y"], "in", "out")), **GROUPS)
    with pytest.raises(ValueError, match="would keep its observed values"):
        model.simulate(model.start_params)


def test_a_label_is_not_mistaken_for_the_outcome():
    data = gm.peer.simulate(n_groups=5, seed=0).assign(told=lambda table: np.where(table["x"] > 0, "y", "n"))
    model = gm.PeerProbitGHK.from_formula("y ~ C(told, Treatment('y'))", data, **GROUPS, errors="iid")
    assert (model.simulate([20, -40, 0, 0], seed=0)["y"] == (data["told"] == "y")).all()


def test_treatments_must_be_a_dict():
    with pytest.raises(TypeError, match="treatments such a dict for each label"):
        gm.peer.simulate(treatments=["a", "b"])
