"""Plain NumPy twins of the kernels, and tables for the tests. Nothing here uses gamemetrics.qre."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.linalg import block_diag

import gamemetrics as gm


def random_game(rng, shape):
    return gm.Game(rng.uniform(1, 10, (len(shape), *shape)))


def count_table(game, counts):
    rows = [
        (role, action, n)
        for role, actions, own in zip(game.roles, game.actions, counts, strict=True)
        for action, n in zip(actions, own, strict=True)
    ]
    return pd.DataFrame(rows, columns=["role", "action", "count"])


def series_table(games, counts):
    return pd.concat([count_table(games[g], counts[g]).assign(game=g) for g in games], ignore_index=True)


def random_series(seed, shape, n_games):
    """Games, and counts with a different total in each game and role."""
    rng = np.random.default_rng(seed)
    games = {g: random_game(rng, shape) for g in range(n_games)}
    return games, {g: [rng.integers(5, 60, size) for size in shape] for g in games}


def expected(payoffs, role, strategies):
    u = np.zeros(payoffs.shape[role])
    for cell in np.ndindex(payoffs.shape):
        u[cell[role]] += payoffs[cell] * np.prod([strategies[s][a] for s, a in enumerate(cell) if s != role])
    return u


def split(vector, shape):
    return np.split(vector, np.cumsum(shape)[:-1])


def logit_play(game, types, n_steps=8):
    """Each type's probabilities, for types (role, share, lambda, r), by small steps in lambda without folds."""

    def respond(vector, part):
        strategies = split(vector, game.shape)
        utilities = [expected(game.payoffs[role] ** (1 - r) / (1 - r), role, strategies) for role, _, _, r in types]
        return [special.softmax(part * kind[2] * u) for kind, u in zip(types, utilities, strict=True)]

    def gap(vector, part):
        responses = list(zip(types, respond(vector, part), strict=True))
        means = [sum(kind[1] * p for kind, p in responses if kind[0] == role) for role in range(game.n_roles)]
        return np.concatenate(means) - vector

    vector = np.concatenate([np.full(size, 1 / size) for size in game.shape])
    for part in np.linspace(0, 1, n_steps + 1)[1:]:
        vector = optimize.root(gap, vector, args=(part,), tol=1e-13).x
    assert np.abs(gap(vector, 1)).max() < 1e-11
    return respond(vector, 1)


def cycles(n_games, longest):
    lengths = range(2, longest + 1)
    return [c for length in lengths for c in itertools.permutations(range(n_games), length) if c[0] == min(c)]


def slacks(games, vector, longest=None):
    """The slack of each (role, cycle), from all frequencies in one vector."""
    games = list(games.values())
    play = [split(part, games[0].shape) for part in vector.reshape(len(games), -1)]
    found = {}
    for role, size in enumerate(games[0].shape):
        u = [expected(game.payoffs[role], role, own) for game, own in zip(games, play, strict=True)]
        for cycle in cycles(len(games), longest or (2 if size == 2 else len(games))):
            steps = zip(cycle, (*cycle[1:], cycle[0]), strict=True)
            found[role, cycle] = -sum((u[k] - u[m]) @ play[m][role] for m, k in steps)
    return found


def multinomial(counts):
    """All frequencies in one vector, and their covariance."""
    cells = [(np.asarray(own) / np.sum(own), np.sum(own)) for game in counts.values() for own in game]
    return np.concatenate([p for p, _ in cells]), block_diag(*((np.diag(p) - np.outer(p, p)) / n for p, n in cells))


def delta_method(function, vector, covariance):
    """Values, and their full covariance by a numerical Jacobian."""
    steps = 1e-5 * np.eye(len(vector))
    jacobian = np.column_stack([(function(vector + h) - function(vector - h)) / 2e-5 for h in steps])
    return function(vector), jacobian @ covariance @ jacobian.T


def moments(games, vector, covariance):
    return delta_method(lambda v: np.array(list(slacks(games, v).values())), vector, covariance)


def sums(edges, terms):
    return np.array([edges[row[row >= 0]].sum(axis=0) for row in terms])
