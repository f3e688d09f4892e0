"""Logit responses within one population, and their derivatives in the reported parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gamemetrics.core.typing import Array
from gamemetrics.qre.arcs import LIMIT
from gamemetrics.qre.branch import Branch
from gamemetrics.qre.data import Population


@dataclass
class Players:
    """A population's types at given values. Derivatives have a last axis for the reported parameters."""

    population: Population
    precision: Array
    r: Array | None
    tables: Array
    table_slopes: Array | None
    d_precision: Array
    d_r: Array | None
    stakes: float

    @classmethod
    def at(cls, population: Population, values: Array, jacobian: Array) -> "Players":
        """From each type's lambda and perhaps r, and their derivatives (structural x type x reported)."""
        form, blocks, r = population.form, population.blocks, values[:, 1] if values.shape[1] > 1 else None
        tables, slopes = (form.regrets[blocks], None) if r is None else form.utilities(r, blocks)
        stakes, d_r = (form.stakes(), None) if r is None else (form.stakes(tables, blocks), jacobian[1])
        return cls(population, values[:, 0], r, tables, slopes, jacobian[0], d_r, stakes).capped(LIMIT / stakes)

    def capped(self, limit: float) -> "Players":
        """These players, if a lambda beyond ``limit`` counts as that."""
        if self.level <= limit:
            return self
        below = self.precision <= limit
        return replace(self, precision=np.minimum(self.precision, limit), d_precision=self.d_precision * below[:, None])

    def held(self) -> "Players":
        """These players at a Nash limit, where lambda no longer matters."""
        return replace(self, d_precision=np.zeros(self.d_precision.shape))

    @property
    def alike(self) -> bool:
        """Whether everyone has the same values."""
        return bool((self.precision == self.precision[0]).all() and (self.r is None or (self.r == self.r[0]).all()))

    @cached_property
    def level(self) -> float:
        """The largest lambda, which is the level at which ``ray`` passes through these values."""
        return float(self.precision.max())

    def ray(self, fine: bool = False) -> Branch:
        """The branch on which all lambdas grow in proportion."""
        people = self.population
        rates = self.precision / self.level if self.level else np.ones(len(self.precision))
        return Branch(people.form, self.tables, people.blocks, rates, people.shares, fine)


class Response:
    """Each type's logit response to ``strategies``.

    Attributes
    ----------
    logp, p : type x action. An action that a type's role lacks has 0 in both.
    direct : derivatives of ``logp`` in the parameters, with the strategies held.
    reaction : derivatives of ``logp`` in the strategies.
    """

    def __init__(self, players: Players, strategies: Array, score: bool, logp: Array | None = None) -> None:
        people, precision = players.population, players.precision[:, None]
        form = people.form
        self.players, self.people, self.strategies = players, people, strategies
        self.has = np.arange(form.width) < form.sizes[people.blocks, None]
        payoffs, self._slopes = form.expected(players.tables, people.blocks, strategies)
        if logp is None:
            logits = np.where(self.has, precision * payoffs, -np.inf)
            logits -= logits.max(axis=1, keepdims=True)
            logp = logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))
        self.logp = np.where(self.has, logp, 0)
        self.p = np.exp(self.logp) * self.has
        if not score:
            return
        moves = payoffs[:, :, None] * players.d_precision[:, None]
        if players.table_slopes is not None and players.d_r is not None:
            in_r, self._slopes_in_r = form.expected(players.table_slopes, people.blocks, strategies)
            moves += (precision * in_r)[:, :, None] * players.d_r[:, None]
        self.direct = self._less_mean(moves)
        self.reaction = self._less_mean(precision[:, :, None] * self._slopes)

    def _less_mean(self, moves: Array) -> Array:
        return moves - self.p[:, None] @ moves

    def equilibrium_scores(self) -> Array:
        """Derivatives of ``logp`` when the equilibrium moves too, by the implicit function theorem."""
        people = self.people
        weights = (people.shares[:, None] * self.p)[:, :, None]
        system, push = np.eye(people.form.n) - people.pool(weights * self.reaction), people.pool(weights * self.direct)
        try:
            moves = np.linalg.solve(system, push)
        except np.linalg.LinAlgError:  # exactly at a bifurcation
            moves = np.linalg.lstsq(system, push, rcond=None)[0]
        return self.direct + self.reaction @ moves

    def two_step_scores(self) -> Array:
        """Scores against the observed frequencies, plus each choice's effect on the others' scores through them.

        The additions sum to zero, so the gradient is unchanged; sandwich covariances gain the
        sampling error of the frequencies.
        """
        people, players, block = self.people, self.players, self.people.form.block
        expected = people.counts.sum(axis=1, keepdims=True) * self.p
        surprise = people.counts - expected
        # The derivative of the total score in the frequencies: strategies x parameters.
        cross = np.einsum("ka,kas->sk", surprise, self._slopes) @ players.d_precision
        cross -= np.einsum("ka,kas,kaj->sj", expected, self.reaction, self.direct)
        if players.d_r is not None:
            cross += np.einsum("ka,kas->sk", surprise * players.precision[:, None], self._slopes_in_r) @ players.d_r
        same = block[:, None] == block
        effect = (cross - (same * self.strategies) @ cross) / (same @ people.pool(people.counts))[:, None]
        return self.direct + by_type(people, effect)


def by_type(people: Population, vector: Array) -> Array:
    """Each type's part of something laid out like the strategies; padding repeats the last entry."""
    form = people.form
    return vector[np.minimum(form.edges[people.blocks, None] + np.arange(form.width), form.n - 1)]
