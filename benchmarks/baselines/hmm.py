"""Strategy frequencies by vectorised NumPy EM, for the six strategies of Dal Bo and Frechette (2011)."""

import numpy as np


def mistakes(data):
    """For each row and each of ALLD, ALLC, GRIM, TFT, WSLS and T2, whether the choice departs from it."""
    own, other, rounds = (data[name].to_numpy() for name in ("coop", "other_coop", "round"))
    plays, left = np.ones((len(data), 6), dtype=bool), np.zeros(len(data), dtype=int)
    plays[:, 0] = False
    for t in range(2, rounds.max() + 1):
        now = np.flatnonzero(rounds == t)
        both = (own[now - 1] == 1) & (other[now - 1] == 1)
        left[now] = np.where(left[now - 1] > 0, left[now - 1] - 1, 2 * ~both)
        plays[now, 2:] = np.column_stack(
            [plays[now - 1, 2] & both, other[now - 1] == 1, own[now - 1] == other[now - 1], left[now] == 0]
        )
    return plays != (own == 1)[:, None]


def prepare(data):
    """One treatment's mistakes by row, each subject's first row, and their counts of mistakes and of choices."""
    wrong, starts = mistakes(data), np.flatnonzero(np.diff(data["subject"].to_numpy(), prepend=-1))
    return wrong, starts, np.add.reduceat(wrong.astype(float), starts), np.diff(starts, append=len(data))[:, None]


def expectation_maximization(prepared, target, counted):
    """One treatment's EM from equal shares, until its log-likelihood reaches ``target``; returns the iterations.

    With ``counted`` it works on each subject's counts of mistakes; otherwise every step goes over the rows.
    """
    wrong, starts, errors, n = prepared
    shares, tremble = np.full(6, 1 / 6), 0.05
    for iteration in range(100_000):
        if counted:
            logs = errors * np.log(tremble) + (n - errors) * np.log1p(-tremble)
        else:
            logs = np.add.reduceat(np.where(wrong, np.log(tremble), np.log1p(-tremble)), starts)
        top = logs.max(axis=1, keepdims=True)
        joint = shares * np.exp(logs - top)
        total = joint.sum(axis=1, keepdims=True)
        if (np.log(total) + top).sum() >= target:
            return iteration
        joint /= total
        shares, tremble = joint.mean(axis=0), (joint * errors).sum() / len(wrong)
    raise RuntimeError("EM did not reach the likelihood.")
