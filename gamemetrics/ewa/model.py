"""The EWA model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core import random_effects
from gamemetrics.core.exceptions import check_count, check_option
from gamemetrics.core.model import PanelModel
from gamemetrics.core.objective import LIKELIHOOD, Objective
from gamemetrics.core.optimizer import Estimate, Search
from gamemetrics.core.parallel import root_seed
from gamemetrics.core.random_effects import Rule
from gamemetrics.core.typing import Array, Columns, Kernel
from gamemetrics.ewa import _kernel, paths
from gamemetrics.ewa.data import flat_tables, read_play
from gamemetrics.ewa.parametrization import LAMBDA, Parametrization
from gamemetrics.ewa.results import EWAResults
from gamemetrics.games import Game

_ONE = np.ones(1)


class EWALearning(PanelModel):
    """Experience-weighted attraction learning, with reinforcement and belief learning as special cases.

    Parameters
    ----------
    endog : array-like
        The choices. With ``from_formula``, keywords name columns; here they take arrays.
    exog : array-like, optional
        Labels of cells, or a design matrix, for how the parameters differ between subjects.
    subject, period : column or list of columns
    game : Game, optional
    games : dict of Game, optional
        Several games by label, with ``game_by``.
    game_by, role : column, optional
        Each row's game and role. Symmetric games need no role.
    opponent_action : column, optional
        The opponent's choice; with more than two roles, a column for each of the others.
    pair : column or list of columns, optional
        Who met whom within a period, in place of ``opponent_action``.
    payoffs : dict of columns, or column, optional
        What each action would have earned, in place of a game. When delta is 0, one column
        with the received payoff is enough.
    variant : {"ewa", "reinforcement", "belief"}
    parametrization : {"structural", "identified"}
        "identified" reports ``lambda_delta`` and ``omega(action)`` in place of delta and a0.
    random : {None, "lambda"}
        With "lambda", a subject's sensitivity is ``lambda * exp(sigma_lambda * z)``, z standard normal.
    restart : column, optional
        A subject's history starts anew when this changes.
    vary, fixed, bounds : optional
        Which parameters follow a formula, which are held, and their ranges.
    missing : {"warn", "raise"}
        What to do about missing choices and gaps.
    """

    results_class = EWAResults
    column_keywords = (*PanelModel.column_keywords, "game_by", "role", "opponent_action", "pair", "payoffs")
    objectives = (LIKELIHOOD, "msd", *paths.OBJECTIVES)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        subject: Columns | None = None,
        period: Columns | None = None,
        game: Game | None = None,
        games: Mapping[Any, Game] | None = None,
        game_by: Any = None,
        role: Any = None,
        opponent_action: Any = None,
        pair: Columns | None = None,
        payoffs: Any = None,
        variant: str = "ewa",
        parametrization: str = "structural",
        random: str | None = None,
        restart: Columns | None = None,
        vary: Any = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, Any] | None = None,
        missing: str = "warn",
        **unknown: Any,
    ) -> None:
        super().__init__(endog, exog, **self._given(locals()))
        check_option("variant", variant, ("ewa", "reinforcement", "belief"))
        check_option("parametrization", parametrization, ("structural", "identified"))
        check_option("random", random, (None, "lambda"))
        identified = parametrization == "identified"
        if identified and variant == "belief":
            raise ValueError("Belief learning has no a0 or delta to reparametrize. Use parametrization='structural'.")
        self.variant, self.parametrization, self.random = variant, parametrization, random
        self.factors_by_row = random is None
        held = fixed if isinstance(fixed, Mapping) else {}
        ignores_forgone = variant == "reinforcement" or held.get("lambda_delta" if identified else "delta") == 0
        self._play = play = read_play(self.source, self.panel, self._keywords, not ignores_forgone)
        self.actions = play.labels
        self._form = Parametrization(play, variant, identified, random is not None, held)
        unobserved = ""
        if play.unobserved.any():
            first = self.panel.where(int(np.argmax(play.unobserved)))
            unobserved = f"{play.unobserved.sum()} choices lack the opponent's, so they earn nothing (first: {first})"
        self._declare(self._form.parameters, play.choice, shares=self._form.shares, also_missing=unobserved)
        self._arrays = (self.panel.starts, play.n_actions, self.panel.gap, play.choice, play.payoffs)

    def _evaluate(
        self, values: Array, *, score: bool, by_row: bool = False, squared: bool = False
    ) -> tuple[Array, Any]:
        player = self._play.player
        reduced = self._form.reduce(values, player)
        terms, scores = _kernel.criterion(reduced, *self._arrays, _ONE, squared, score, by_row)
        if not score:
            return terms[:, 0], None
        if by_row:
            values, player = values[self.panel.history], player[self.panel.history]
        return terms[:, 0], self._form.chain(values, player, scores[:, 0])

    def _at_nodes(self, values: Array, nodes: Array, score: bool = False, by_row: bool = False) -> tuple[Array, Any]:
        """Terms and reduced scores for each value of the subject effect."""
        reduced, sigma = self._form.reduce(values, self._play.player), self._form.column(values, "sigma_lambda")
        # The kernel takes one set of factors, so histories that share a sigma go in together.
        if (sigma == sigma[0]).all():
            return _kernel.criterion(reduced, *self._arrays, _factors(sigma[0], nodes), False, score, by_row)
        starts, n_actions, gap, choice, payoffs = self._arrays
        edges = np.flatnonzero(np.diff(sigma, prepend=np.nan, append=np.nan))
        parts = []
        for a, b in zip(edges[:-1], edges[1:], strict=True):
            rows = slice(starts[a], starts[b])
            arrays = (starts[a : b + 1] - starts[a], n_actions[a:b], gap[rows], choice[rows], payoffs[rows])
            parts.append(_kernel.criterion(reduced[a:b], *arrays, _factors(sigma[a], nodes), False, score, by_row))
        terms, scores = zip(*parts, strict=True)
        return np.concatenate(terms), np.concatenate(scores) if score else None

    def _rule(self, values: Array) -> Rule:
        return random_effects.choose_rule(self.panel, lambda nodes: self._at_nodes(values, nodes)[0])

    def _integrated(self, rule: Rule, values: Array, *, score: bool, by_row: bool = False) -> tuple[Array, Any]:
        terms, scores = self._at_nodes(values, rule.nodes, score)
        if score:
            scores[:, :, -1] *= rule.nodes
        terms, scores = random_effects.integrate(self.panel, terms, scores, rule)
        if scores is None:
            return terms, None
        structural = self._form.chain(values, self._play.player, scores)
        structural[:, -1] = scores[:, -1]
        return terms, structural

    def _kernel(self, values: Array, objective: str) -> Kernel:
        if self.random is not None:
            return partial(self._integrated, self._rule(values))
        return partial(self._evaluate, squared=objective == "msd")

    def _objective_options(self, objective: str, seed: Any, given: dict[str, Any]) -> dict[str, Any]:
        if objective != LIKELIHOOD and self.random is not None:
            raise ValueError("random='lambda' is estimated by maximum likelihood only. Leave out objective=.")
        options = {}
        if objective in paths.OBJECTIVES:
            options = {"n_paths": check_count("n_paths", given.pop("n_paths", 50)), "seed": root_seed(seed)}
        if objective == "path_block_msd":
            options["block_size"] = check_count("block_size", given.pop("block_size", 10))
        return {**super()._objective_options(objective, seed, given), **options}

    def _maximize(self, objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
        if objective.name in paths.OBJECTIVES:
            return paths.maximize(self, objective, starts, search)
        return super()._maximize(objective, starts, search)

    def _by_action(self, per_position: Array, absent: float) -> pd.DataFrame:
        """Columns by action label, from columns by position within each row's role."""
        columns = self._play.columns[self._play.player[self.panel.history]]
        table = np.full((self.panel.n_rows, len(self.actions) + 1), absent)
        np.put_along_axis(table, columns, per_position, axis=1)
        return self.panel.to_user(table[:, :-1], self.actions)

    def _logits(self, values: Array) -> Array:
        return _kernel.logits(self._form.reduce(values, self._play.player), *self._arrays)

    def _predict(self, values: Array) -> pd.DataFrame:
        logits = self._logits(values)
        if self.random is None:
            return self._by_action(special.softmax(logits, axis=1), 0.0)
        rule = self._rule(values)
        weights = random_effects.one_step_weights(self.panel, self._at_nodes(values, rule.nodes, by_row=True)[0], rule)
        sigma = self._form.column(values, "sigma_lambda")[self.panel.history, None]
        mixed = np.zeros_like(logits)
        for weight, node in zip(weights.T, rule.nodes, strict=True):
            mixed += weight[:, None] * special.softmax(logits * _factors(sigma, node), axis=1)
        return self._by_action(mixed, 0.0)

    def attractions(self, params: Any) -> pd.DataFrame:
        """Each action's attraction before each row's choice; NaN for actions of other roles."""
        values = self._values(params)
        sensitivity = self._form.column(values, "lambda")
        if not self._form.identified:
            sensitivity[:] = 1
        elif (sensitivity == 0).any():
            raise ValueError("At lambda = 0 this parametrization leaves the attractions undefined.")
        logits = self._logits(values)
        return self._by_action(
            np.where(np.isinf(logits), np.nan, logits / sensitivity[self.panel.history, None]), np.nan
        )

    def _simulate(self, values: Array, rng: np.random.Generator) -> pd.DataFrame:
        play, panel = self._play, self.panel
        if not play.counterfactual:
            raise ValueError("Simulating needs the payoffs of unchosen actions. Build the model with a game and pair=.")
        reduced = self._form.reduce(values, play.player)
        uniforms = np.where(play.choice >= 0, rng.random(panel.n_rows), -1)
        if self.random is not None:
            effect = rng.standard_normal(panel.n_subjects)[panel.history_subject]
            reduced[:, LAMBDA:] *= _factors(self._form.column(values, "sigma_lambda"), effect)[:, None]
        if play.meetings is None or play.seats is None:
            meetings, game, games = np.arange(panel.n_rows)[:, None], np.full(panel.n_rows, -1), []
        else:
            meetings, game, games = play.meetings, play.seats.game[play.meetings[:, 0]], play.seats.games
        meetings, game = np.ascontiguousarray(meetings, dtype=np.intp), game.astype(np.intp)
        choice, _ = _kernel.play(
            reduced,
            play.n_actions,
            panel.history,
            panel.gap,
            meetings,
            game,
            *flat_tables(games),
            play.payoffs,
            uniforms,
        )
        codes = np.where(choice >= 0, play.columns[play.player[panel.history], choice], -1)
        return self._with_choices(codes, self.actions)


def _factors(sigma: Any, effect: Any) -> Array:
    """Multipliers of lambda, capped where choice is long since deterministic."""
    return np.exp(np.clip(sigma * effect, -100, 100))
