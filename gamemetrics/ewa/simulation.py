"""Simulated EWA experiments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data.columns import relabel
from gamemetrics.core.exceptions import check_count, check_option
from gamemetrics.core.parameters.declarations import draw_values
from gamemetrics.core.typing import Array
from gamemetrics.ewa.model import EWALearning
from gamemetrics.games import Game


def simulate(
    game: Game | Mapping[Any, Game],
    params: Mapping[str, Any],
    *,
    n_pairs: int = 20,
    n_periods: int = 40,
    n_groups: int = 1,
    treatments: Mapping[Any, Mapping[str, Any]] | None = None,
    matching: str = "fixed",
    variant: str = "ewa",
    parametrization: str = "structural",
    seed: Any = None,
    initial: str | None = None,
) -> pd.DataFrame:
    """Simulate an experiment in which everyone learns by EWA.

    Parameters
    ----------
    game : Game or dict of Game
        One game, or each treatment's by its label.
    params : dict
        Values by name. Unless given, n0 is 1 and initial attractions or beliefs are equal.
        ``sigma_lambda`` makes lambda lognormal across subjects. A value may also be a function
        ``f(rng, n)`` that draws one for each of n subjects.
    n_pairs : int
        Pairs in each group; in a game of more players, sets of that many who play together.
    n_periods : int
    n_groups : int
        Matching groups in each treatment.
    treatments : dict, optional
        For each treatment's label, the values that differ from ``params``.
    matching : {"fixed", "random"}
        Partners stay together, or are drawn anew within the group in each period.
    variant, parametrization : str
        As in ``EWALearning``.
    seed : int or Generator, optional
    initial : str, optional
        "zero" starts everyone from equal attractions. Otherwise they are those in ``params``, which
        also set the frequencies that a fit with "first-period" reads off the data.

    Returns
    -------
    DataFrame
        ``treatment`` (if any), ``group``, ``subject``, ``role`` (unless the game is symmetric),
        ``period``, ``pair``, ``action``, ``opp_action`` (with two roles) and ``payoff``.
    """
    check_option("matching", matching, ("fixed", "random"))
    check_option("initial", initial, (None, "estimated", "zero", "first-period"))
    arms, games = _read_arms(game, params, treatments)
    rng, tables, firsts = np.random.default_rng(seed), [], {"group": 1, "subject": 1, "pair": 1}
    sizes = check_count("n_groups", n_groups), check_count("n_pairs", n_pairs), check_count("n_periods", n_periods)
    for label, own in arms.items():
        table = _design(games[label], *sizes, matching, rng)
        for name, first in firsts.items():
            table[name] += first
            firsts[name] = int(table[name].max()) + 1
        model = EWALearning.from_formula(
            "action ~ 1",
            table,
            game=games[label],
            subject="subject",
            period="period",
            pair="pair",
            role=None if games[label].is_symmetric else "role",
            variant=variant,
            parametrization=parametrization,
            initial="zero" if initial == "zero" else "estimated",
            bounds={"n0": (0, None)} if parametrization == "kappa" and variant != "reinforcement" else None,
            random="lambda" if "sigma_lambda" in {**params, **own} else None,
        )
        tables.append(_played(model, _subject_values(model, params, own, rng), rng))
    table = pd.concat(tables, ignore_index=True)
    if None not in arms:
        table.insert(0, "treatment", relabel(np.repeat(np.arange(len(arms)), list(map(len, tables))), list(arms)))
    return table.drop(columns="role") if all(item.is_symmetric for item in games.values()) else table


def _read_arms(game: Any, params: Any, treatments: Any) -> tuple[dict[Any, Any], dict[Any, Game]]:
    """Each treatment's overrides and game, under the label None if there are no treatments."""
    given = list(game.values()) if isinstance(game, Mapping) else [game]
    if not given or not all(isinstance(item, Game) for item in given):
        raise TypeError("game takes a gamemetrics.Game, or a dict of them by treatment. Wrap payoffs in Game(...).")
    if treatments is None:
        treatments = {label: {} for label in (game if isinstance(game, Mapping) else [None])}
    if not isinstance(treatments, Mapping) or not treatments:
        raise TypeError("treatments takes a dict such as {'low': {}, 'high': {'phi': 0.9}}.")
    if not all(hasattr(values, "items") for values in (params, *treatments.values())):
        raise TypeError("params, and each entry of treatments, must be a dict of values by parameter name.")
    games = dict(game) if isinstance(game, Mapping) else dict.fromkeys(treatments, game)
    if set(games) != set(treatments):
        raise ValueError(
            f"The games are labelled {list(games)} but the treatments {list(treatments)}. Make them agree."
        )
    return dict(treatments), games


def _design(
    game: Game, n_groups: int, n_pairs: int, n_periods: int, matching: str, rng: np.random.Generator
) -> pd.DataFrame:
    """Who meets whom, in panel order. Subjects are numbered from 0 by group, then pair, then role."""
    group, pair, role, period = np.indices((n_groups, n_pairs, game.n_roles, n_periods))
    if matching == "random" and game.is_symmetric:
        seats = (pair * game.n_roles + role).reshape(n_groups, -1, n_periods)
        pair = rng.permuted(seats, axis=1).reshape(pair.shape) // game.n_roles
    elif matching == "random":
        pair = rng.permuted(pair, axis=1)
    return pd.DataFrame(
        {
            "group": group.ravel(),
            "subject": np.arange(group.size) // n_periods,
            "role": relabel(role.ravel(), game.roles),
            "period": period.ravel() + 1,
            "pair": (group * n_pairs + pair).ravel(),
            "action": relabel(role.ravel(), [actions[0] for actions in game.actions]),
        }
    )


def _played(model: EWALearning, values: Array, rng: np.random.Generator) -> pd.DataFrame:
    """The design with choices, the opponent's choices and payoffs."""
    choice, play = model.draw_positions(values, rng), model.play
    assert play.meetings is not None and play.seats is not None
    table, game = model.with_positions(choice), play.seats.games[0]
    rows = play.meetings.by_game()[0]
    if game.n_roles == 2:
        partner = np.empty(len(table), dtype=np.intp)
        partner[rows] = rows[:, ::-1]
        table["opp_action"] = table["action"].array[partner]
    payoff = np.empty(len(table))
    payoff[rows] = game.payoffs_at(choice[rows])
    return table.assign(payoff=payoff)


def _subject_values(
    model: EWALearning, common: Mapping[str, Any], own: Mapping[str, Any], rng: np.random.Generator
) -> Array:
    declared, names = model.parameters.declared, model.parameters.structural
    defaults = {item.name: item.start for item in declared if item.name == "n0" or "(" in item.name}
    values = draw_values(declared, [common, own], defaults, model.panel.n_subjects, rng)
    for group in model.parameters.shares:
        if (values[:, [names.index(name) for name in group.members]].sum(axis=1) > 1 + 1e-12).any():
            raise ValueError(f"params: the beliefs {list(group.members)} must sum to at most 1.")
    return values
