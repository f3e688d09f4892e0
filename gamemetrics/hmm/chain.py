"""Where a Markov chain spends its time in the long run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from gamemetrics.core.exceptions import IdentificationWarning, listing, warn
from gamemetrics.core.typing import Array
from gamemetrics.hmm.automata.mixtures import TOLERANCE


def long_run(initial: Array, moves: Array) -> Array:
    """Long-run shares for stacks of initial shares (n x K) and transition matrices (n x K x K).

    Squaring subtracts nothing, so it stays accurate where the chain is reducible or nearly so. Staying put
    half of the time has the same limit, and no cycles.
    """
    power = (moves + np.eye(moves.shape[-1])) / 2
    todo = np.arange(len(power))
    for _ in range(1100):
        before = power[todo]
        after = before @ before
        power[todo] = after = after / after.sum(axis=-1, keepdims=True)
        todo = todo[(np.abs(after - before) > 1e-12 * before).any(axis=(1, 2))]
        if not len(todo):
            break
    return np.einsum("nj,njk->nk", initial, power)


def closed_classes(moves: Array) -> list[Array]:
    """The sets of states that reach each other and are never left."""
    n, label = csgraph.connected_components(moves > 0, connection="strong")
    return [np.flatnonzero(label == c) for c in range(n) if not moves[np.ix_(label == c, label != c)].any()]


def reducibility(moves: Array, states: Sequence[Any]) -> str:
    """What makes the chain reducible, in words; empty if it is not."""
    closed = sorted(closed_classes(moves), key=min)
    if len(closed) > 1:
        sets = " and ".join(f"[{listing(states[k] for k in members)}]" for members in closed)
        return f"{sets} are never left, so the limit depends on the initial shares"
    if left := [state for k, state in enumerate(states) if k not in closed[0]]:
        return f"no transition leads back to {listing(left)}, whose long-run share is therefore 0"
    return ""


def limiting_distribution(transition_matrix: Any, initial: Any = None) -> pd.Series:
    """The long-run share of periods in each state. It warns if the chain is reducible.

    Parameters
    ----------
    transition_matrix : array, DataFrame or dict
        Each row holds the chances of moving from one state. A dict is ``{from: {to: probability}}``.
    initial : array, Series or dict, optional
        Initial shares. They are needed only if the chain has several sets of states that it never leaves.
    """
    if isinstance(transition_matrix, dict):
        transition_matrix = (
            pd.DataFrame.from_dict(transition_matrix, orient="index").fillna(0).loc[[*transition_matrix]]
        )
    table = pd.DataFrame(transition_matrix)
    if table.shape[0] != table.shape[1] or table.empty:
        raise ValueError(f"A transition matrix must be square, not of shape {table.shape}. Select one cell's.")
    moves = (table[table.index] if set(table.index) == set(table.columns) else table).to_numpy(dtype=float)
    if initial is None and len(closed_classes(np.nan_to_num(moves))) > 1:
        raise ValueError(f"The chain is reducible: {reducibility(moves, list(table.index))}. Pass initial=.")
    if isinstance(initial, dict | pd.Series):
        initial = pd.Series(initial).reindex(table.index, fill_value=0)
    shares = np.full(len(moves), 1 / len(moves)) if initial is None else np.asarray(initial, dtype=float)
    rows = {f"Row {label!r}": row for label, row in zip(table.index, moves, strict=True)}
    for what, row in {**rows, "initial": shares}.items():
        if row.shape != (len(moves),) or not (row >= 0).all() or abs(row.sum() - 1) > TOLERANCE:
            raise ValueError(
                f"{what} must hold {len(moves)} probabilities that sum to 1, not {row.tolist()}. Divide rounded "
                "figures by their sum."
            )
    if reason := reducibility(moves, list(table.index)):
        warn(f"The chain is reducible: {reason}.", IdentificationWarning)
    return pd.Series(long_run(shares[None], moves[None])[0], table.index.rename("state"), name="share")
