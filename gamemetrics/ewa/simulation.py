"""Simulated EWA experiments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.columns import relabel
from gamemetrics.core.exceptions import check_count, check_option
from gamemetrics.core.parameters import by_parameter, unknown_parameter
from gamemetrics.core.typing import Array
from gamemetrics.ewa.model import EWALearning
from gamemetrics.games import Game


def simulate(
    game: Game,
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
) -> pd.DataFrame:
    """Simulate an experiment in which everyone learns by EWA.

    Parameters
    ----------
    game : Game
    params : dict
        Values by name. Unless given, n0 is 1 and initial attractions or beliefs are equal.
        ``sigma_lambda`` makes lambda lognormal across subjects. A value may also be a function
        ``f(rng, n)`` that draws one for each of n subjects.
    n_pairs : int
        Pairs in each group; in a game of more roles, sets of one player per role.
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

    Returns
    -------
    DataFrame
        ``treatment`` (if any), ``group``, ``subject``, ``role``, ``period``, ``pair``, ``action``,
        ``opp_action`` (with two roles) and ``payoff``.
    """
    if not isinstance(game, Game):
        raise TypeError("game takes a gamemetrics.Game. Wrap the payoffs in Game(...).")
    check_option("matching", matching, ("fixed", "random"))
    rng, arms = np.random.default_rng(seed), dict(treatments or {None: {}})
    # Subjects are numbered by group, then pair, then role.
    shape = (len(arms) * check_count("n_groups", n_groups), check_count("n_pairs", n_pairs), game.n_roles)
    group, pair, role, period = np.indices((*shape, check_count("n_periods", n_periods)))
    if matching == "random" and game.is_symmetric:
        seats = (pair * game.n_roles + role).reshape(shape[0], -1, n_periods)
        pair = rng.permuted(seats, axis=1).reshape(pair.shape) // game.n_roles
    elif matching == "random":
        pair = rng.permuted(pair, axis=1)
    roles, n_subjects = role.ravel(), int(np.prod(shape))
    table = pd.DataFrame(
        {
            "treatment": relabel(group.ravel() // n_groups, list(arms)),
            "group": group.ravel() + 1,
            "subject": np.repeat(np.arange(1, n_subjects + 1), n_periods),
            "role": relabel(roles, game.roles),
            "period": period.ravel() + 1,
            "pair": (group * n_pairs + pair).ravel() + 1,
            "action": relabel(roles, [actions[0] for actions in game.actions]),
        }
    )
    dropped = ["treatment"] * (treatments is None) + ["role"] * game.is_symmetric
    table = table.drop(columns=dropped)
    random = any("sigma_lambda" in own for own in (params, *arms.values()))
    model = EWALearning.from_formula(
        "action ~ 1",
        table,
        game=game,
        subject="subject",
        period="period",
        pair="pair",
        role=None if game.is_symmetric else "role",
        variant=variant,
        parametrization=parametrization,
        random="lambda" if random else None,
    )
    values = [_subject_values(model, params, own, n_subjects // len(arms), rng) for own in arms.values()]
    table = model._simulate(np.vstack(values), rng)

    play = model._rebuild(table)._play
    if game.n_roles == 2:
        partner = np.empty(len(table), dtype=np.intp)
        partner[play.meetings] = play.meetings[:, ::-1]
        table["opp_action"] = table["action"].array[partner]
    table["payoff"] = play.payoffs[np.arange(len(table)), play.choice]
    return table


def _subject_values(
    model: EWALearning, common: Mapping[str, Any], own: Mapping[str, Any], n: int, rng: np.random.Generator
) -> Array:
    names, given = model.parameters.structural, {}
    for entries in (common, own):
        matched, unknown = by_parameter(entries, names, "params")
        for key in unknown:
            raise unknown_parameter(key, names, "params")
        given.update(matched)
    values = np.empty((n, len(names)))
    for s, parameter in enumerate(model.parameters.declared):
        name, (lower, upper) = parameter.name, parameter.domain
        default = parameter.start if name == "n0" or "(" in name else parameter.off
        value = given.get(name, default if parameter.held is None else parameter.held)
        if value is None:
            raise ValueError(f"params lacks {name!r}. Give it a value, or choose a variant that holds it.")
        values[:, s] = value(rng, n) if callable(value) else value
        if parameter.held is not None and (values[:, s] != parameter.held).any():
            raise ValueError(f"variant={model.variant!r} holds {name} at {parameter.held:g}. Use variant='ewa'.")
        if not (np.isfinite(values[:, s]) & (values[:, s] >= lower) & (values[:, s] <= upper)).all():
            raise ValueError(f"params: {name} must be finite and lie in [{lower:g}, {upper:g}].")
    for group in model.parameters.shares:
        if (values[:, [names.index(name) for name in group.members]].sum(axis=1) > 1 + 1e-12).any():
            raise ValueError(f"params: the beliefs {list(group.members)} must sum to at most 1.")
    return values
