"""Simulated experiments in which subjects reason in levels."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.data import redraw
from gamemetrics.core.data.experiment import Chooser, Drawn, play_series
from gamemetrics.core.parameters.declarations import draw_values, read_treatments
from gamemetrics.core.typing import Array
from gamemetrics.games import Game
from gamemetrics.games.forms import Form
from gamemetrics.levels.hierarchy import Hierarchy, read_level0


def simulate(
    games: Game | Mapping[Any, Game],
    params: Mapping[str, Any],
    *,
    n_pairs: int = 20,
    n_periods: int = 10,
    n_groups: int = 1,
    treatments: Mapping[Any, Mapping[str, Any]] | None = None,
    switch_roles: bool = False,
    beliefs: str = "hierarchy",
    levels: str = "poisson",
    max_level: int = 6,
    types: str = "choice",
    level0: Any = "uniform",
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate an experiment in which every subject plays every game, without learning.

    ``params`` holds ``lambda``, and ``tau`` or the shares of all levels but the highest. A value may also be a function
    ``f(rng, n)`` that draws one for each of n subjects. The design's keywords and the table are those of
    ``gm.qre.simulate``, with the column ``level`` added; the others are those of ``CognitiveHierarchy``.
    """
    hierarchy = Hierarchy(beliefs, levels, max_level, types)
    arms = read_treatments(params, treatments)
    players = {label: partial(_players, hierarchy, level0, [params, own]) for label, own in arms.items()}
    return play_series(games, players, n_pairs, n_periods, n_groups, switch_roles, seed)


def _players(hierarchy: Hierarchy, level0: Any, layers: Any, n_subjects: int, rng: np.random.Generator) -> Chooser:
    values = draw_values(hierarchy.parameters(1.0)[0], layers, {}, n_subjects, rng)
    values, case = np.unique(values, axis=0, return_inverse=True)
    shares, case = hierarchy.shares(values), case.ravel()
    if (shares.sum(axis=1) > 1 + 1e-9).any():
        raise ValueError(f"params: the shares must sum to at most 1. Level {hierarchy.max_level} gets what is left.")
    kept = redraw.choices(shares[case, :, 0], rng)

    def choose(game: Game, label: Any, subject: Array) -> Drawn:
        form = Form.of(game, not game.is_symmetric, label)
        play = np.exp(hierarchy.play([(form, read_level0(level0, form), slice(None))], values, shares)[:, :, 0])
        level = kept[subject] if hierarchy.types == "subject" else redraw.choices(shares[case[subject], :, 0], rng)
        chosen = np.empty(subject.shape, dtype=np.intp)
        for block in range(form.n_blocks):
            own = form.owner == block
            chosen[..., own] = redraw.choices(play[case[subject[..., own]], level[..., own], form.span(block)], rng)
        return Drawn(chosen, not game.is_symmetric, {"level": level})

    return choose
