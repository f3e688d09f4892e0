import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import gamemetrics as gm
from gamemetrics.games.forms import Form
from gamemetrics.qre import arcs, branch
from tests.qre import plain

SHAPES = st.sampled_from([(4,), (2, 2), (3, 2), (4, 4), (2, 3, 2), (2, 2, 2, 2)])


def folding_game():
    """The first of a seeded series of games whose branch turns back in lambda by at least a tenth."""
    rng = np.random.default_rng(0)
    while True:
        game = plain.random_game(rng, (4, 4))
        levels = gm.qre.principal_branch(game).index.to_numpy()
        if (levels < 0.9 * np.maximum.accumulate(levels)).any():
            return game


def residual(game, level, vector):
    strategies = plain.split(vector, game.shape)
    responses = [special.softmax(level * plain.expected(table, i, strategies)) for i, table in enumerate(game.payoffs)]
    return np.abs(np.concatenate(responses) - vector).max()


@given(st.integers(0, 10_000), SHAPES)
def test_the_branch_holds_equilibria_from_uniform_play_to_nash(seed, shape):
    game = plain.random_game(np.random.default_rng(seed), shape)
    path = gm.qre.principal_branch(game)
    assert path.index[0] == 0
    assert_allclose(path.iloc[0], np.repeat(1 / np.array(shape), shape))
    for level, row in path.iloc[::25].iterrows():
        assert residual(game, level, row.to_numpy()) < 1e-7
    last = plain.split(path.iloc[-1].to_numpy(), shape)
    for role, table in enumerate(game.payoffs):
        u = plain.expected(table, role, last)
        assert u.max() - u @ last[role] < 1e-4


@given(st.integers(0, 10_000), SHAPES)
def test_equilibria_by_role_match_plain_continuation(seed, shape):
    rng = np.random.default_rng(seed)
    game, lambdas, r = plain.random_game(rng, shape), rng.uniform(0, 0.3, len(shape)), rng.random(len(shape))
    found = gm.qre.logit_equilibrium(game, dict(enumerate(lambdas)), risk_aversion=dict(enumerate(r)))
    types = [(role, 1, lambdas[role], r[role]) for role in range(len(shape))]
    assert_allclose(found, np.concatenate(plain.logit_play(game, types, 2)), atol=1e-9)


@pytest.mark.parametrize(
    ("number", "column", "value"),
    [(1, [1, 1, 1], 50 / 3), (2, [9, 9, 4], 200 / 11), (3, [4, 4, 7], 58 / 3), (4, [2, 1, 2], 18)],
)
def test_the_joker_games_have_the_printed_nash_equilibria(number, column, value):
    game, column = gm.games.joker(number), np.array(column) / sum(column)
    ((row_play, column_play),) = game.nash_equilibria()
    assert_allclose([row_play, column_play], [np.full(3, 1 / 3), column])
    assert_allclose([row_play @ table @ column_play for table in game.payoffs], [value, 70 / 3])
    assert_allclose(gm.qre.principal_branch(game).iloc[-1], [*row_play, *column], atol=1e-5)


def test_a_fold_is_followed_and_each_pass_is_found():
    game = folding_game()
    path = branch.Branch.common(Form(game), None)
    levels = path.arcs()[0].path[:, -1] / path.unit
    back = levels[1:][np.diff(levels) < 0]
    for level in np.linspace(back.min(), back.max(), 7)[1:-1]:
        passes = np.exp(path.at(np.array([level]))[1])
        assert len(passes) == 3 and np.abs(np.diff(passes, axis=0)).max(axis=1).min() > 1e-3
        assert max(residual(game, level, vector) for vector in passes) < 1e-9
        assert_allclose(gm.qre.logit_equilibrium(game, level), passes[0])


def test_a_bifurcation_is_crossed_straight_and_a_near_miss_is_not():
    def limit(tilt):
        hawk_dove = np.array([[0, 4], [1, 2]])
        return gm.qre.principal_branch(gm.Game([hawk_dove + [[tilt], [0]], hawk_dove.T])).iloc[-1].to_numpy()

    assert_allclose(limit(0), [2 / 3, 1 / 3, 2 / 3, 1 / 3], atol=1e-5)
    assert_allclose(limit(1e-5), [1, 0, 0, 1], atol=1e-9)
    assert_allclose(limit(-1e-5), [0, 1, 1, 0], atol=1e-9)


def test_games_with_ties_and_lopsided_lambdas_reach_the_limit():
    rng = np.random.default_rng(1)
    for _ in range(150):
        tied = Form(gm.Game(rng.integers(0, 4, (2, 4, 3))))
        form, rates = Form(plain.random_game(rng, (5, 5))), np.array([1, 10 ** -rng.uniform(3, 6)])
        lopsided = branch.Branch(form, form.common_tables(None), np.arange(2), rates, np.ones(2))
        for path in (branch.Branch.common(tied, None), lopsided):
            assert path.reach() >= path.limit
            assert set(path.at(np.geomspace(0.01, path.limit, 20))[0]) == set(range(20))


def test_a_path_that_breaks_off_fails_loudly(monkeypatch):
    monkeypatch.setattr(arcs, "MOST_STEPS", 8)
    game = gm.games.joker(2)
    assert residual(game, 0.001, gm.qre.logit_equilibrium(game, 0.001).to_numpy()) < 1e-12
    table = plain.count_table(game, [[25, 30, 44], [36, 44, 20]])
    model = gm.LogitQRE.from_formula("action ~ 1", table, game=game, role="role", count="count")
    for attempt in (lambda: gm.qre.logit_equilibrium(game, 5), lambda: gm.qre.principal_branch(game), model.fit):
        with pytest.raises(gm.qre.PathFollowingError, match="could not be followed"):
            attempt()


def test_the_limit_is_gambits():
    pygambit, rng = pytest.importorskip("pygambit"), np.random.default_rng(2)
    for game in [folding_game(), *(plain.random_game(rng, shape) for shape in [(3, 3), (5, 4), (2, 3, 2)] * 3)]:
        peer = pygambit.Game.from_arrays(*game.payoffs)
        profile = pygambit.nash.logit_solve(peer).equilibria[0]
        expected = [profile[strategy] for player in peer.players for strategy in player.strategies]
        assert_allclose(gm.qre.principal_branch(game).iloc[-1], expected, atol=1e-3)


def test_bad_arguments():
    game = gm.games.joker(1)
    with pytest.raises(ValueError, match="at least 0"):
        gm.qre.logit_equilibrium(game, -1)
    with pytest.raises(ValueError, match="Give one each"):
        gm.qre.logit_equilibrium(game, {"row": 1})
    with pytest.raises(TypeError, match="Game"):
        gm.qre.principal_branch(game.payoffs)
