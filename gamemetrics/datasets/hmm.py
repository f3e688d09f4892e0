"""Data for the hidden Markov model: a simulated experiment, and the figures of Shachat, Swarthout and Wei (2014)."""

from importlib import resources
from typing import Any

import pandas as pd

from gamemetrics.core.exceptions import check_option
from gamemetrics.games import pursue_evade
from gamemetrics.hmm import dilemma_strategies, simulate, states_from_game

__all__ = [
    "load_dilemma_example",
    "load_hmm_example",
    "load_shachat_counts",
    "load_shachat_estimates",
    "load_shachat_params",
]


def _read(name: str) -> pd.DataFrame:
    with resources.files("gamemetrics.datasets").joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def load_shachat_counts() -> pd.DataFrame:
    """The published Tables 2 and 3 of Shachat, Swarthout and Wei (2014): each subject's play, in two halves.

    Returns
    -------
    DataFrame
        ``game`` ("pursue_evade" or "gamble_safe"), ``role`` ("row" or "col"), ``pair`` (the subject within
        these), ``block`` (1 for periods 1 to 100, 2 for 101 to 200), the counts ``L`` and ``R``, and
        ``runs_z``, which is missing for a subject who never varied.
    """
    return _read("shachat_counts.csv")


def load_shachat_estimates() -> pd.DataFrame:
    """The published Tables 4 and 5 of Shachat, Swarthout and Wei (2014), as printed.

    Being rounded, a row may not sum to 1. The Gamble-Safe column player's limiting share of PL is printed as
    0.059; the printed matrix gives 0.069.

    Returns
    -------
    DataFrame
        ``game``, ``role``, ``table`` ("P", "pi" or "limit"), ``origin`` (the state left, for "P"), ``state``,
        and the posterior ``mean`` and ``sd``.
    """
    return _read("shachat_estimates.csv")


def load_shachat_params(game: str = "pursue_evade", role: str = "row") -> dict[str, Any]:
    """One block of ``load_shachat_estimates`` for ``gamemetrics.hmm.simulate``, each row divided by its sum.

    Parameters
    ----------
    game : {"pursue_evade", "gamble_safe"}
    role : {"row", "col"}

    Returns
    -------
    dict
        The transition matrix ``P`` and the initial shares ``pi``, labelled by state.
    """
    table = load_shachat_estimates()
    check_option("game", game, table["game"].unique())
    check_option("role", role, table["role"].unique())
    own = table[(table["game"] == game) & (table["role"] == role)]
    initial = own[own["table"] == "pi"].set_index("state")["mean"]
    moves = own[own["table"] == "P"].pivot(index="origin", columns="state", values="mean")
    moves = moves.loc[initial.index, initial.index].rename_axis(index="from", columns="to")
    return {"P": moves.div(moves.sum(axis=1), axis=0), "pi": (initial / initial.sum()).rename("pi")}


def load_dilemma_example() -> pd.DataFrame:
    """Simulated repeated prisoner's dilemmas: two treatments of three sessions, each of 16 subjects and 12 matches.

    A match goes on with probability ``delta``. ALLD, ALLC, GRIM and TFT have the shares 0.6, 0.05, 0.15 and 0.2 where
    ``r`` is 32, and 0.1, 0.2, 0.3 and 0.4 where it is 48. The tremble is 0.06. No person made these choices.

    Returns
    -------
    DataFrame
        ``r``, ``session``, ``subject``, ``round``, ``coop`` (1 or 0), the true ``state``, ``match``, ``pair``,
        ``other_coop`` and ``delta``.
    """
    states = dilemma_strategies(["ALLD", "ALLC", "GRIM", "TFT"], cooperate=1, defect=0)
    arms = {32: {"pi": [0.6, 0.05, 0.15, 0.2]}, 48: {"pi": [0.1, 0.2, 0.3, 0.4]}}
    sizes: dict[str, Any] = {"n_subjects": 16, "n_groups": 3, "n_matches": 12, "continuation": 0.75}
    table = simulate(states, {"tremble": 0.06}, treatments=arms, transitions="none", seed=2011, **sizes)
    names = {"treatment": "r", "group": "session", "period": "round", "action": "coop", "opponent_action": "other_coop"}
    return table.rename(columns=names).assign(delta=0.75)


def load_hmm_example() -> pd.DataFrame:
    """A simulated Pursue-Evade experiment: 27 subjects in each role, 200 periods.

    The parameters are the published estimates of Shachat, Swarthout and Wei (2014, Table 4). No person made
    these choices.

    Returns
    -------
    DataFrame
        ``role`` ("row" or "col"), ``subject``, ``period``, ``action`` ("L" or "R") and the true ``state``.
    """
    roles = {role: load_shachat_params("pursue_evade", role) for role in ("row", "col")}
    table = simulate(states_from_game(pursue_evade(), "row"), {}, treatments=roles, seed=2014)
    return table.drop(columns="group").rename(columns={"treatment": "role"})
