"""Large games, penalties, ties, many cells, and the limits of size."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import gamemetrics as gm
from gamemetrics.games.forms import Form
from gamemetrics.qre.branch import Branch
from tests.qre.test_logit import JOKERS, OCHS, OCHS_COUNTS, jokers, one_game
from tests.qre.test_selection import symmetric


def travellers(n_claims):
    claims = np.arange(n_claims)
    return np.minimum.outer(claims, claims) + 5 * np.sign(claims - claims[:, None])


@pytest.mark.parametrize("precision", [0.03, 1.5])
def test_a_large_game_is_traced_only_as_far_as_needed(precision):
    payoffs = travellers(41)
    play = gm.qre.logit_equilibrium(gm.Game.symmetric(payoffs), precision).to_numpy()[:41]
    assert_allclose(special.softmax(precision * payoffs @ play), play, atol=1e-9)
    model, asked = symmetric(payoffs, 200 * play), []
    branch = model.selection.common(model.played[0], None)
    arcs = branch.arcs
    branch.arcs = lambda level: asked.append(level) or arcs(level)
    assert model.fit().params["lambda"] == pytest.approx(precision, rel=1e-6)
    assert max(asked) < 20 * precision


def test_the_equilibrium_does_not_depend_on_how_far_the_branch_was_traced():
    form = Form.of(gm.Game.symmetric(travellers(41)), False)
    fresh, used = Branch.common(form, None), Branch.common(form, None)
    used.at(np.array([3.0]))
    assert np.array_equal(fresh.at(np.array([0.1])).points, used.at(np.array([0.1])).points)


def test_tong_and_freemans_dilemma(data_dir):
    claims = pd.read_csv(data_dir / "tong-freeman" / "choices.csv").query("low == 20 and high == 120 and reward == 5")
    res = symmetric(travellers(101), np.bincount(claims["claim"].round().astype(int) - 20, minlength=101)).fit()
    assert res.params["lambda"] == pytest.approx(0.01419, abs=1e-5)


@pytest.mark.parametrize("penalty", [1e3, 999_999, 1e18])
@pytest.mark.parametrize("position", [0, 2])
def test_a_penalty_on_an_action_that_nobody_chose_changes_nothing(penalty, position):
    row = np.insert(np.insert(OCHS.payoffs[0], position, 0, axis=1), position, -penalty, axis=0)
    column = np.insert(np.insert(OCHS.payoffs[1], position, 0, axis=0), position, -penalty, axis=1)
    model = one_game(gm.Game([row, column]), np.insert(OCHS_COUNTS, position, 0, axis=1))
    res, base = model.fit(), one_game(OCHS, OCHS_COUNTS).fit()
    assert_allclose([*res.params, *res.bse, res.llf], [*base.params, *base.bse, base.llf], rtol=1e-6)
    assert_allclose(model.start_params, base.params)


def test_a_penalised_action_that_was_chosen_sets_the_scale():
    res = symmetric([[0, 0, 0], [1, 1, 1], [-1e6] * 3], [50, 50, 1]).fit()
    assert res.params["lambda"] == pytest.approx(np.log(50) / 1e6, rel=1e-4)


def test_a_branch_that_ties_end_early_has_reached_its_limit():
    row = [[2, 0, 2, 3], [3, 3, 0, 2], [1, 2, 0, 0], [2, 1, 0, 3]]
    column = [[0, 2, 2, 3], [2, 0, 0, 2], [3, 2, 0, 2], [3, 3, 2, 0]]
    game, counts = gm.Game([row, column]), np.array([[20, 20, 0, 20], [30, 0, 0, 30]])
    for found in (gm.qre.principal_branch(game).iloc[-1], gm.qre.logit_equilibrium(game, {0: 1e9, 1: 1e9})):
        assert_allclose(found, counts.ravel() / 60, atol=0.03)
    with pytest.warns(gm.ConvergenceWarning, match="play is at Nash"):
        res = one_game(game, counts).fit()
    assert res.llf == pytest.approx(special.xlogy(counts, counts / 60).sum(), abs=0.01)


@pytest.mark.parametrize("group", [None, "group"])
@pytest.mark.parametrize("objective", ["likelihood", "empirical"])
def test_cells_are_solved_one_by_one(group, objective):
    arms = {"a": {}, "b": {"lambda": 0.2}, "c": {"lambda": 0.05}}
    data = gm.qre.simulate(JOKERS, {"lambda": 0.1}, n_pairs=10, n_periods=30, n_groups=2, treatments=arms, seed=3)
    model = jokers(data, "treatment", group=group)
    res = model.fit(objective=objective)
    apart = [jokers(own, group=group).fit(objective=objective) for _, own in data.groupby("treatment")]
    assert_allclose([res.params, res.bse], np.hstack([[fit.params, fit.bse] for fit in apart]), rtol=1e-5)
    assert len(model.parts) == 3 and not jokers(data, "role").parts


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(ValueError, match="1,400 probabilities.*coarser grid"):
        gm.qre.logit_equilibrium(gm.Game(np.zeros((2, 700, 700))), 1)
    with pytest.raises(ValueError, match="16 players.*whole session"):
        one_game(crowd := gm.Game(np.zeros((16,) + (2,) * 16)), [[5, 5]] * crowd.n_roles)
    with pytest.raises(ValueError, match="rows, and the limit.*n_pairs"):
        gm.qre.simulate(OCHS, {"lambda": 1}, n_pairs=10**6, n_periods=10**6)


def coarse_dilemma(unit=1):
    """With claims as far apart as the reward is large, the principal branch folds hundreds of times."""
    claims = np.arange(20, 121, 5)
    return (np.minimum.outer(claims, claims) + 5 * np.sign(claims - claims[:, None])) / unit


def iterated_play(utilities, precision):
    play = np.full(len(utilities), 1 / len(utilities))
    for _ in range(2000):
        play = (play + special.softmax(precision * utilities @ play)) / 2
    return play


def test_a_curve_that_folds_without_end_is_searched_in_stages():
    counts = 200 * iterated_play(coarse_dilemma(), 0.05)
    assert symmetric(coarse_dilemma(), counts).fit().params["lambda"] == pytest.approx(0.05)


def test_risk_aversion_is_found_whatever_the_unit_of_the_payoffs():
    counts = 500 * iterated_play(coarse_dilemma(125) ** 7 / 7, 40)
    small = symmetric(coarse_dilemma(125), counts, risk_aversion=True).fit()
    with pytest.warns(gm.InferenceWarning, match="Divide the payoffs"):
        large = symmetric(coarse_dilemma(), counts, risk_aversion=True).fit()
    assert_allclose([small.params, large.params], [[40, -6], [40 / 125**7, -6]], rtol=1e-4)
    assert large.converged and not large.at_bound
    assert large.bse["r"] == pytest.approx(small.bse["r"], rel=5e-3)


def test_a_search_in_r_traces_a_large_game_seldom():
    payoffs = travellers(41) + 10.0
    model = symmetric(payoffs, 500 * iterated_play(payoffs**0.5 / 0.5, 0.6), risk_aversion=True)
    assert_allclose(model.fit().params, [0.6, 0.5], rtol=1e-5)
    assert model.selection.common.cache_info().misses < 30
