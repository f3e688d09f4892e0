"""The model in plain NumPy, with the paper's two weights and no sharing between subjects."""

import numpy as np
import pandas as pd
from scipy import special

_GRID = np.arange(-40, 40, 0.2)


def log_probabilities(index, link="probit"):
    """Each type's log probability, by the trapezoid rule over the winner's utility."""
    index = np.asarray(index, dtype=float)
    if link == "logit":
        return special.log_softmax(index)
    shifted = _GRID[:, None] - (index - index.max())
    below = special.log_ndtr(shifted)
    terms = below.sum(axis=1, keepdims=True) - below - shifted**2 / 2
    return special.logsumexp(terms, axis=0) + np.log(0.2 / np.sqrt(2 * np.pi))


def beliefs(choices, feedback, types, value, extra=0.0, period=("period",)):
    """Beliefs per row of a table that has a row for every subject and period in which their group acted.

    ``value(name, row)`` is a parameter's value for that row's subject.
    """
    votes = {}
    for vote in feedback.to_dict("records"):
        votes.setdefault((vote["group"], *map(vote.get, period)), []).append(vote)
    found = {}
    for _, own in choices.sort_values(list(period)).groupby("subject"):
        rows = own.to_dict("records")
        accept = np.array([value(f"w0({label})", rows[0]) for label in types], dtype=float)
        reject = value("s0", rows[0]) + extra - accept
        belief = np.empty(len(types))
        for label, row in zip(own.index, rows, strict=True):
            # Where delta = 1 has wiped out both weights, the belief stays.
            found[label] = np.divide(accept, accept + reject, out=belief, where=accept + reject > 0).copy()
            accept, reject = accept * (1 - value("delta", row)), reject * (1 - value("delta", row))
            for vote in votes.get((row["group"], *map(row.get, period)), []):
                (accept if vote["accepted"] else reject)[types.index(vote["type"])] += 1
    return pd.DataFrame.from_dict(found, orient="index", columns=types).loc[choices.index]


def lookup(params):
    """``value`` for parameters by name, common or by treatment."""
    return lambda name, row: params.get(f"{name}[{row.get('treatment')}]", params.get(name))


def bonuses(choices, types, value, period=("period",)):
    """What inertia and the constants add to each type's expected utility, per row."""
    found = {}
    for _, own in choices.sort_values(list(period)).groupby("subject"):
        last = None
        for label, row in zip(own.index, own.to_dict("records"), strict=True):
            found[label] = [(value(f"c({j})", row) or 0) + (value("inertia", row) or 0) * (j == last) for j in types]
            last = last if pd.isna(row["type"]) else row["type"]
    return np.array([found[label] for label in choices.index])


def loglikeobs(choices, feedback, utility, params, link="probit", extra=0.0, period=("period",)):
    types, value = list(utility), lookup(params)
    expected = beliefs(choices, feedback, types, value, extra, period).to_numpy() * list(utility.values())
    expected += bonuses(choices, types, value, period)
    terms = [
        0.0 if pd.isna(row["type"]) else log_probabilities(own / value("lambda", row), link)[types.index(row["type"])]
        for own, row in zip(expected, choices.to_dict("records"), strict=True)
    ]
    return pd.Series(terms, choices.index)
