"""The cyclic-monotonicity test in plain NumPy, step by step as the paper states it, with a numerical Jacobian."""

import itertools

import numpy as np
from scipy.linalg import block_diag


def slacks(payoffs, free):
    """Minus the left side of each inequality. ``free`` is game x role x all actions but the last."""
    p = np.concatenate([free, 1 - free.sum(axis=2, keepdims=True)], axis=2)
    utilities = np.einsum("mab,mb->ma", payoffs[:, 0], p[:, 1]), np.einsum("mab,ma->mb", payoffs[:, 1], p[:, 0])
    n_games, found = len(p), []
    for role, u in enumerate(utilities):
        for length in range(2, n_games + 1):
            for cycle in itertools.permutations(range(n_games), length):
                if cycle[0] == min(cycle):
                    now, following = list(cycle), [*cycle[1:], cycle[0]]
                    found.append(((u[now] - u[following]) * p[now, role]).sum())
    return np.array(found)


def cyclic_test(payoffs, counts, reps=1000, seed=0):
    """The statistic and its 5% critical value, from counts by game, role and action."""
    sizes = counts.sum(axis=2, keepdims=True)
    free = (counts / sizes)[:, :, :-1]
    mu, steps = slacks(payoffs, free), 1e-6 * np.eye(free.size).reshape(-1, *free.shape)
    jacobian = np.column_stack([(slacks(payoffs, free + h) - slacks(payoffs, free - h)) / 2e-6 for h in steps])
    cells = zip(free.reshape(sizes.size, -1), sizes.ravel(), strict=True)
    sigma = jacobian @ block_diag(*((np.diag(p) - np.outer(p, p)) / n for p, n in cells)) @ jacobian.T
    errors = np.sqrt(np.diag(sigma))
    t, kappa = mu / errors, 5 * np.log(sizes.mean()) ** 0.25
    z = np.random.default_rng(seed).multivariate_normal(np.zeros(len(t)), sigma / np.outer(errors, errors), reps)
    draws = (np.minimum(z + np.maximum(t / kappa, 0), 0) ** 2).sum(axis=1)
    return (np.minimum(t, 0) ** 2).sum(), np.quantile(draws, 0.95)
