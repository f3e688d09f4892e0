"""Simulated experiments in which subjects play a series of games."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data.columns import relabel
from gamemetrics.core.exceptions import check_count, checked_number
from gamemetrics.core.parameters.declarations import read_treatments, unknown_parameter
from gamemetrics.core.typing import Array
from gamemetrics.games import Game
from gamemetrics.games.forms import Form
from gamemetrics.qre import redraw
from gamemetrics.qre.branch import first_equilibrium

_NAMES = ("lambda", "r", "probabilities", "persistence")
MOST_ROWS = 20_000_000


def simulate(
    games: Game | Mapping[Any, Game],
    params: Mapping[str, Any],
    *,
    n_pairs: int = 20,
    n_periods: int = 10,
    n_groups: int = 1,
    treatments: Mapping[Any, Mapping[str, Any]] | None = None,
    switch_roles: bool = False,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate an experiment in which every subject plays every game, rematched within a group each period.

    Parameters
    ----------
    games : Game or dict of Game
        Several games must have the same number of roles.
    params : dict
        ``lambda`` and optionally ``r``, each a number or a dict by role, give play at the logit
        equilibrium. ``probabilities`` gives any other play instead: a mixed strategy per role, in a
        dict by label if there are several games. ``persistence`` is the chance that a subject repeats
        the last choice made in that game and role, which leaves the frequencies as they are.
    n_pairs : int
        Pairs in each group; in a game of more roles, sets of one player per role.
    n_periods : int
        Periods of each game.
    n_groups : int
        Matching groups in each treatment.
    treatments : dict, optional
        For each treatment's label, the values that differ from ``params``.
    switch_roles : bool
        Whether subjects move on to the next role after every period.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        ``treatment`` (if any), ``group``, ``subject``, ``game`` (with a dict of games), ``role`` (unless
        roles make no difference), ``period`` (which runs on through the games), ``pair``, ``action``,
        ``opp_action`` (with two roles) and ``payoff``.
    """
    series = dict(games) if isinstance(games, Mapping) else {None: games}
    if not series or not all(isinstance(game, Game) for game in series.values()):
        raise TypeError("games takes a gamemetrics.Game, or a dict of them by label. Wrap the payoffs in Game(...).")
    if len({game.n_roles for game in series.values()}) > 1:
        raise ValueError("The same subjects play all the games, so these need the same number of roles.")
    arms = {label: {**params, **own} for label, own in read_treatments(params, treatments).items()}
    for key in {key for values in arms.values() for key in values} - set(_NAMES):
        raise unknown_parameter(key, _NAMES, "params")
    sizes = {"n_groups": n_groups, "n_periods": n_periods, "n_pairs": n_pairs}
    shape = tuple(check_count(name, size) for name, size in sizes.items())
    rows = math.prod(shape) * len(arms) * sum(game.n_roles for game in series.values())
    if rows > MOST_ROWS:
        raise ValueError(
            f"This experiment would have {rows:,} rows, and the limit is {MOST_ROWS:,}. n_pairs counts the pairs of "
            "one group, and n_periods the periods of one game; for many replications, simulate each in turn."
        )
    rng, parts, roles_matter = np.random.default_rng(seed), [], False
    for t, (treatment, values) in enumerate(arms.items()):
        persistence = checked_number("params['persistence']", values.get("persistence", 0), 0)
        if persistence > 1:
            raise ValueError(f"params['persistence'] is a probability, so it cannot be {persistence:g}.")
        for g, (label, game) in enumerate(series.items()):
            strategies = _strategies(game, label, values)
            roles_matter |= not game.is_symmetric or not all(np.allclose(p, strategies[0]) for p in strategies)
            part = _play(game, strategies, persistence, shape, switch_roles, rng)
            part["group"] += t * n_groups
            part["period"] += g * n_periods
            part["subject"] += (part["group"] - 1) * n_pairs * game.n_roles
            part["pair"] += (part["group"] - 1) * n_pairs
            same = np.zeros(len(part["group"]), dtype=np.intp)
            parts.append(
                pd.DataFrame({"treatment": relabel(same, [treatment]), "game": relabel(same, [label]), **part})
            )
    order = ["treatment"] * (treatments is not None) + ["group", "subject"] + ["game"] * isinstance(games, Mapping)
    order += ["role"] * roles_matter + list(parts[0].columns[5:])
    return pd.concat(parts)[order].sort_values(["subject", "period"], ignore_index=True)


def _strategies(game: Game, label: Any, values: Mapping[str, Any]) -> list[Array]:
    """Each role's mixed strategy."""
    if ("lambda" in values) == ("probabilities" in values) or {"r", "probabilities"} <= set(values):
        raise ValueError("params needs either 'lambda' (and optionally 'r'), or 'probabilities'.")
    if "lambda" in values:
        alike = game.is_symmetric and not any(isinstance(values.get(name), Mapping) for name in ("lambda", "r"))
        form = Form.of(game, not alike, label)
        vector = first_equilibrium(form, values["lambda"], values.get("r"))
        return [vector[form.span(block)] for block in form.owner]
    given = values["probabilities"]
    if label is not None:
        if not isinstance(given, Mapping) or label not in given:
            raise ValueError(f"params['probabilities'] lacks game {label!r}. Give a dict with every game's label.")
        given = given[label]
    if isinstance(given, Mapping):
        given = [given[role] for role in game.roles if role in given]
    if len(given) != game.n_roles:
        raise ValueError(f"params['probabilities'] needs a mixed strategy for each of the roles {list(game.roles)}.")
    return [game.mixture(seat, strategy) for seat, strategy in enumerate(given)]


def _play(
    game: Game,
    strategies: list[Array],
    persistence: float,
    shape: tuple[int, ...],
    switch_roles: bool,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """One game's columns, with groups, periods, and subjects and pairs within a group numbered from 1."""
    n = game.n_roles
    group, period, pair, role = np.indices((*shape, n))
    chosen = np.stack([redraw.choices(np.broadcast_to(p, (*shape, len(p))), rng) for p in strategies], axis=-1)
    if persistence:
        lag, repeats = n if switch_roles else 1, rng.random(chosen.shape) < persistence
        for t in range(lag, shape[1]):
            chosen[:, t] = np.where(repeats[:, t], chosen[:, t - lag], chosen[:, t])
    player = rng.permuted(pair, axis=2)
    chosen = np.take_along_axis(chosen, player, axis=2)
    labels = [action for own in game.actions for action in own]
    codes = chosen + np.cumsum([0, *game.shape[:-1]])
    columns = {
        "group": group.ravel() + 1,
        "subject": (player * n + (role - period * switch_roles) % n).ravel() + 1,
        "role": relabel(role.ravel(), game.roles),
        "period": period.ravel() + 1,
        "pair": pair.ravel() + 1,
        "action": relabel(codes.ravel(), labels),
    }
    if n == 2:
        columns["opp_action"] = relabel(codes[..., ::-1].ravel(), labels)
    profile = tuple(np.moveaxis(chosen, -1, 0))
    return {**columns, "payoff": np.stack([table[profile] for table in game.payoffs], axis=-1).ravel()}
