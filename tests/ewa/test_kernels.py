"""Each kernel against its plain twin, and each score against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gamemetrics.ewa import _kernel, _play
from gamemetrics.ewa.payoffs import compiled
from gamemetrics.ewa.tuning import marks
from tests.ewa import twins
from tests.ewa.designs import CROWD, RPS, THREE, UNEVEN

SEEDS = st.integers(0, 10**6)


def random_reduced(rng, n, width):
    reduced = rng.normal(size=(n, 5 + width))
    reduced[:, :3] = rng.uniform(0.05, [1.1, 1, 3], (n, 3))
    return reduced


def random_panel(seed):
    """Histories of different lengths and widths, with gaps and missing choices. Odd seeds add a decay by row."""
    rng = np.random.default_rng(seed)
    lengths, n_actions = np.append(1, rng.integers(2, 19, 2)), rng.integers(1, 5, 3).astype(np.intp)
    starts, history = np.append(0, np.cumsum(lengths)).astype(np.intp), np.repeat(np.arange(3), lengths)
    gap = rng.choice([0, 0, 0, 1, 3], len(history)).astype(np.intp)
    gap[starts[:-1]] = 0
    choice = np.where(rng.random(len(history)) < 0.15, -1, rng.integers(n_actions[history])).astype(np.intp)
    payoffs = rng.normal(size=(len(history), 4)) * (choice >= 0)[:, None]
    reduced, decay = random_reduced(rng, 3, 4), [rng.random(len(history))] * (seed % 2)
    return reduced, (starts, n_actions, gap, choice, payoffs, *decay), history


def differences(function, reduced):
    """Derivatives with respect to each column. Histories are independent, so all move at once."""
    steps = 1e-6 * np.eye(reduced.shape[1])
    return np.stack([(function(reduced + step) - function(reduced - step)) / 2e-6 for step in steps], axis=-1)


@given(SEEDS)
def test_logits_equal_the_twin(seed):
    reduced, data, _ = random_panel(seed)
    assert_allclose(_kernel.logits(reduced, data), twins.logits(reduced, data), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("squared", [False, True])
@given(SEEDS)
def test_criterion_equals_the_twin_and_its_score_finite_differences(squared, seed):
    reduced, data, _ = random_panel(seed)
    terms, scores = _kernel.criterion(reduced, data, squared, True, True)
    assert_allclose(terms, twins.terms(reduced, data, squared), rtol=1e-10, atol=1e-12)
    numerical = differences(lambda at: _kernel.criterion(at, data, squared, False, True)[0], reduced)
    assert_allclose(scores, numerical, rtol=1e-5, atol=1e-6)
    for total, by_row in zip(_kernel.criterion(reduced, data, squared, True, False), (terms, scores), strict=True):
        assert_allclose(total, np.add.reduceat(by_row, data[0][:-1]), rtol=1e-10, atol=1e-12)


@given(SEEDS)
def test_conditional_equals_the_twin_and_mixed_score_finite_differences(seed):
    reduced, data, history = random_panel(seed)
    nodes, sigma = np.linspace(-2, 2, 5), np.array([0, 0.3, 0.7])
    factors, weights = np.exp(np.outer(sigma, nodes)), np.random.default_rng(seed).dirichlet(np.ones(5), 3)
    expected = np.column_stack([twins.terms(reduced, data, factors=column[history]) for column in factors.T])
    assert_allclose(_kernel.conditional(reduced, data, factors, True), expected, rtol=1e-10, atol=1e-12)

    def mixed(at):
        factors = np.exp(np.outer(at[:, -1], nodes))
        return (weights * _kernel.conditional(at[:, :-1].copy(), data, factors, False)).sum(axis=1)

    numerical = differences(mixed, np.column_stack([reduced, sigma]))
    assert_allclose(_kernel.mixed_score(reduced, data, factors, weights, nodes), numerical, rtol=1e-5, atol=1e-5)


def test_huge_logits_and_no_prior_experience_stay_exact():
    reduced, data, _ = random_panel(1)
    reduced[:, 2], reduced[:, 3:] = 0, 1e6 * reduced[:, 3:]
    terms, scores = _kernel.criterion(reduced, data, False, True, True)
    assert_allclose(terms, twins.terms(reduced, data), rtol=1e-9, atol=1e-12)
    assert terms.min() < -1e4 and np.isfinite(scores).all()


@pytest.mark.parametrize("game", [RPS, UNEVEN, THREE, CROWD, None])
@given(SEEDS, st.booleans())
def test_play_equals_the_twin(game, seed, tuned):
    rng, shape = np.random.default_rng(seed), (3,) if game is None else game.shape
    n_actions, n_periods = np.tile(shape, 2).astype(np.intp), 6
    history = np.repeat(np.arange(len(n_actions), dtype=np.intp), n_periods)
    rows = np.arange(len(history), dtype=np.intp).reshape(2, len(shape), n_periods)
    meetings = np.ascontiguousarray(rng.permuted(rows, axis=0).transpose(2, 0, 1)).reshape(-1, len(shape))
    gap = (rng.integers(0, 3, len(history)) * (rows.ravel() % n_periods > 0)).astype(np.intp)
    reduced, payoffs = random_reduced(rng, len(n_actions), 3), rng.normal(size=(len(history), 3))
    uniforms = np.where(rng.random(len(history)) < 0.1, -1, rng.random(len(history)))
    which, games = np.full(len(meetings), -(game is None), dtype=np.intp), [game] if game else []
    design = meetings.ravel(), len(shape) * np.arange(len(meetings) + 1), which, [compiled(item, 1) for item in games]
    ours, theirs = (), ()
    if tuned:
        reduced[:, :2], reduced[:, 4], seen = 1, reduced[:, 3], rng.integers(0, 3, len(history)).astype(np.intp)
        ours, theirs = (marks(games), seen), (twins.SelfTuner, seen)
    assert_array_equal(
        _play.play(reduced, n_actions, history, gap, *design, payoffs, uniforms, *ours),
        twins.play(reduced, n_actions, history, gap, meetings, game, payoffs, uniforms, *theirs),
    )


@pytest.mark.parametrize("game", [RPS, UNEVEN, THREE, CROWD])
@given(SEEDS, st.booleans())
def test_mean_path_equals_the_twin(game, seed, tuned):
    rng = np.random.default_rng(seed)
    reduced, uniforms = random_reduced(rng, game.n_roles, 3), rng.random((5, game.n_roles, 3))
    seating = np.ascontiguousarray(rng.permuted(np.indices(uniforms.shape, dtype=np.intp)[2], axis=2))
    signals, kind = (marks([game]), twins.SelfTuner) if tuned else (None, twins.Learner)
    shape = np.array(game.shape, dtype=np.intp)
    path = _play.mean_path(reduced, shape, compiled(game, np.inf), seating, uniforms, signals)
    assert_allclose(path, twins.mean_path(reduced, game, seating, uniforms, kind), rtol=1e-10, atol=1e-13)
