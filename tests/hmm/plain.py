"""Plain twins of the kernels, and enumeration of all state paths. A missing choice is -1."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

import gamemetrics as gm

PAPER = gm.hmm.states_from_game(gm.games.pursue_evade(), "row")
TWO = {"low": {"L": 0.1, "R": 0.9}, "high": {"L": 0.85, "R": 0.15}}


def build(data, states, rhs="1", **keywords):
    return gm.HMMStrategy.from_formula(
        f"action ~ {rhs}", data, states=states, subject="subject", period="period", **keywords
    )


def table_of(*sequences):
    """A subject per string; "." is a missing choice and " " a period without a row."""
    rows = [
        (i, t, None if action == "." else action)
        for i, sequence in enumerate(sequences, 1)
        for t, action in enumerate(sequence, 1)
        if action != " "
    ]
    return pd.DataFrame(rows, columns=["subject", "period", "action"])


def random_model(rng, n_states, n_actions):
    return (
        rng.dirichlet(np.ones(n_states)),
        rng.dirichlet(np.ones(n_states), n_states),
        rng.dirichlet(np.ones(n_actions), n_states),
    )


def emissions(strategies, choices):
    return np.column_stack([strategies, np.ones(len(strategies))])[:, choices].T


def enumerate_paths(initial, moves, strategies, choices):
    """Every path, and its joint probability with the choices."""
    paths = np.array(list(itertools.product(range(len(initial)), repeat=len(choices))))
    chances = emissions(strategies, choices)[np.arange(len(choices)), paths].prod(axis=1)
    return paths, initial[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(axis=1) * chances


def forward_backward(initial, moves, strategies, choices):
    """The log-likelihood, and predicted, filtered and smoothed state probabilities, all in logarithms inside."""
    with np.errstate(divide="ignore"):
        ahead, moves, chances = [np.log(initial)], np.log(moves), np.log(emissions(strategies, choices))
    behind = [np.zeros(len(initial))]
    for before, after in zip(chances[:-1], chances[:0:-1], strict=True):
        ahead.append(np.logaddexp.reduce((ahead[-1] + before)[:, None] + moves, axis=0))
        behind.append(np.logaddexp.reduce(moves + after + behind[-1], axis=1))
    logs = [np.array(ahead), ahead + chances, ahead + chances + behind[::-1]]
    return logsumexp(logs[1][-1]), *(np.exp(part - logsumexp(part, axis=1, keepdims=True)) for part in logs)


def play(initial, moves, strategies, uniforms):
    states, actions, chances = [], [], initial
    for first, second in uniforms:
        states.append(np.searchsorted(np.cumsum(chances), first, side="right"))
        actions.append(np.searchsorted(np.cumsum(strategies[states[-1]]), second, side="right"))
        chances = moves[states[-1]]
    return states, actions


def exact_posterior(sequences, held, prior):
    """Posterior means and second moments of (pi, P, B), and each row's state probabilities.

    ``held`` and ``prior`` are triples of such tables; NaN in ``held`` marks what is estimated. Given the
    paths each row is Dirichlet, so the posterior is a mixture over all paths.
    """
    held, prior = ([np.atleast_2d(part) for part in triple] for triple in (held, prior))
    n_states, choices = held[0].size, np.concatenate(sequences)
    paths = np.array(list(itertools.product(range(n_states), repeat=len(choices))))
    counts, every = [np.zeros((len(paths), *part.shape)) for part in held], np.arange(len(paths))
    firsts = np.cumsum([0, *map(len, sequences)])
    for t, choice in enumerate(choices):
        if t in firsts:
            counts[0][every, 0, paths[:, t]] += 1
        else:
            counts[1][every, paths[:, t - 1], paths[:, t]] += 1
        counts[2][every, paths[:, t], choice] += choice >= 0
    weights, moments = np.ones(len(paths)), []
    for count, fixed, shape in zip(counts, held, prior, strict=True):
        free, mass = np.isnan(fixed), 1 - np.nansum(fixed, axis=1, keepdims=True)
        shape = np.where(free, shape + count, 0)
        total = np.where(free.any(axis=1, keepdims=True), shape.sum(axis=2, keepdims=True), 1)
        weights *= (np.where(free, mass, fixed) ** count).prod(axis=(1, 2))
        weights *= np.exp(gammaln(np.where(free, shape, 1)).sum(axis=(1, 2)) - gammaln(total).sum(axis=(1, 2)))
        mean = np.where(free, mass * shape / total, fixed)
        moments.append((mean, np.where(free, mean * mass * (shape + 1) / (total + 1), mean**2)))
    weights /= weights.sum()
    means, squares = ([np.tensordot(weights, pair[i], 1) for pair in moments] for i in (0, 1))
    return means, squares, np.tensordot(weights, np.eye(n_states)[paths], 1)
