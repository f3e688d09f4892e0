"""The EWA model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gamemetrics.core import random_effects
from gamemetrics.core.exceptions import check_option
from gamemetrics.core.model import PanelModel
from gamemetrics.core.objective import LIKELIHOOD, Objective
from gamemetrics.core.optimizer import Estimate, Search
from gamemetrics.core.random_effects import Rule
from gamemetrics.core.typing import Array, Columns, Kernel
from gamemetrics.ewa import _kernel, _play, paths
from gamemetrics.ewa.data import flat_tables, read_play
from gamemetrics.ewa.identification import mark_endless_n0
from gamemetrics.ewa.parametrization import LAMBDA, Parametrization
from gamemetrics.ewa.results import EWAResults
from gamemetrics.games import Game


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

    Attributes
    ----------
    actions : list
        The actions of all roles, which label the columns of ``predict`` and ``attractions``.

    Notes
    -----
    ``fit(objective=...)`` takes "likelihood", "msd", "path_msd", "path_logscore" or "path_block_msd".
    The path estimators also take ``n_paths`` (simulated players per role, 50), ``matching`` ("fixed"
    or "random"; by default what ``pair`` shows, else "fixed") and, for blocks, ``block_size`` (10).
    """

    results_class = EWAResults
    column_keywords = (*PanelModel.column_keywords, "game_by", "role", "opponent_action", "pair", "payoffs")
    objectives = (LIKELIHOOD, "msd", *paths.OBJECTIVES)
    derivative_free = paths.OBJECTIVES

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
        self._form = Parametrization(play, self.panel.history, variant, identified, random is not None, held)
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
        terms, scores = _kernel.criterion(reduced, self._arrays, squared, score, by_row)
        if not score:
            return terms, None
        if by_row:
            values, player = values[self.panel.history], player[self.panel.history]
        return terms, self._form.chain(values, player, scores)

    def _factors(self, values: Array, effects: Array) -> Array:
        """Multipliers of lambda (history x effect), capped where choice is long since deterministic."""
        return np.exp(np.clip(self._form.column(values, "sigma_lambda")[:, None] * effects, -100, 100))

    def _at_nodes(self, values: Array, nodes: Array, by_row: bool = False) -> Array:
        """Log-likelihoods for each value of the subject effect."""
        reduced = self._form.reduce(values, self._play.player)
        return _kernel.conditional(reduced, self._arrays, self._factors(values, nodes), by_row)

    def _rule(self, values: Array) -> Rule:
        return random_effects.choose_rule(self.panel, partial(self._at_nodes, values))

    def _integrated(self, rule: Rule, values: Array, *, score: bool, by_row: bool = False) -> tuple[Array, Any]:
        panel, player = self.panel, self._play.player
        reduced, factors = self._form.reduce(values, player), self._factors(values, rule.nodes)
        conditional = _kernel.conditional(reduced, self._arrays, factors, False)
        loglike, weights = random_effects.posterior(panel, conditional, rule)
        terms = np.zeros(panel.n_histories)
        terms[panel.first_history] = loglike
        if not score:
            return terms, None
        scores = _kernel.mixed_score(reduced, self._arrays, factors, weights[panel.history_subject], rule.nodes)
        structural = self._form.chain(values, player, scores)
        structural[:, -1] = scores[:, -1]
        return terms, structural

    def _kernel(self, values: Array, objective: str) -> Kernel:
        if self.random is not None:
            return partial(self._integrated, self._rule(values))
        return partial(self._evaluate, squared=objective == "msd")

    def _objective_options(self, objective: str, seed: Any, given: dict[str, Any]) -> dict[str, Any]:
        if objective != LIKELIHOOD and self.random is not None:
            raise ValueError("random='lambda' is estimated by maximum likelihood only. Leave out objective=.")
        options = paths.read_options(self, objective, seed, given)
        return {**super()._objective_options(objective, seed, given), **options}

    def _starts(self, n_starts: int, seed: Any) -> list[Array]:
        starts, free = super()._starts(n_starts, seed), {slot.parameter for slot in self.parameters.free_slots}
        if n_starts > 2 and {"n0", "lambda", "phi" if self._form.belief else "rho"} <= free:
            starts[2] = self.parameters.from_values(self._form.experienced_start())
        return starts

    def _maximize(self, objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
        if objective.name in paths.OBJECTIVES:
            return mark_endless_n0(self, paths.maximize(self, objective, starts, search))
        return mark_endless_n0(self, super()._maximize(objective, starts, search))

    def _by_action(self, per_position: Array, absent: float) -> pd.DataFrame:
        """Columns by action label, from columns by position within each row's role."""
        columns = self._play.columns[self._play.player[self.panel.history]]
        return self.panel.by_action(per_position, columns, self.actions, absent)

    def _logits(self, values: Array) -> Array:
        return _kernel.logits(self._form.reduce(values, self._play.player), self._arrays)

    def _predict(self, values: Array) -> pd.DataFrame:
        logits = self._logits(values)
        if self.random is None:
            return self._by_action(special.softmax(logits, axis=1), 0.0)
        rule = self._rule(values)
        weights = random_effects.one_step_weights(self.panel, self._at_nodes(values, rule.nodes, by_row=True), rule)
        mixed = np.zeros_like(logits)
        for weight, factor in zip(weights.T, self._factors(values, rule.nodes).T, strict=True):
            mixed += weight[:, None] * special.softmax(logits * factor[self.panel.history, None], axis=1)
        return self._by_action(mixed, 0.0)

    def attractions(self, params: Any) -> pd.DataFrame:
        """Each action's attraction before each row's choice.

        Parameters
        ----------
        params : array, Series or dict

        Returns
        -------
        DataFrame
            A column per action, on the index of the data. Actions of other roles are NaN.
        """
        values = self._values(params)
        reduced = self._form.reduce_to_attractions(values, self._play.player)
        attractions = _kernel.logits(reduced, self._arrays)
        return self._by_action(np.where(np.isneginf(attractions), np.nan, attractions), np.nan)

    def _simulate(self, values: Array, rng: np.random.Generator) -> pd.DataFrame:
        return self._with_positions(self._draw_choices(values, rng))

    def _with_positions(self, choice: Array) -> pd.DataFrame:
        """The table with other choices, given by position among each row's actions."""
        codes = self._play.columns[self._play.player[self.panel.history], choice]
        return self._with_choices(np.where(choice >= 0, codes, -1), self.actions)

    def _draw_choices(self, values: Array, rng: np.random.Generator) -> Array:
        """New play within the recorded pairs or, without those, against the recorded payoffs."""
        play, panel = self._play, self.panel
        if not play.counterfactual:
            raise ValueError("Simulating needs the payoffs of unchosen actions. Build the model with a game and pair=.")
        reduced = self._form.reduce(values, play.player)
        uniforms = np.where(play.choice >= 0, rng.random(panel.n_rows), -1)
        if self.random is not None:
            effect = rng.standard_normal(panel.n_subjects)[panel.history_subject]
            reduced[:, LAMBDA:] *= self._factors(values, effect[:, None])
        if play.meetings is None or play.seats is None:
            meetings, game, games = np.arange(panel.n_rows)[:, None], np.full(panel.n_rows, -1), []
        else:
            meetings, game, games = play.meetings, play.seats.game[play.meetings[:, 0]], play.seats.games
        meetings, game = np.ascontiguousarray(meetings, dtype=np.intp), game.astype(np.intp)
        return _play.play(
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
