"""The levels of a hierarchy: their shares, and what each plays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamemetrics.core.exceptions import check_count, check_option, check_size, listing
from gamemetrics.core.parameters.declarations import Parameter, Shares
from gamemetrics.core.typing import Array
from gamemetrics.games.forms import Form
from gamemetrics.levels import _kernel


@dataclass(frozen=True)
class Hierarchy:
    """The user's checked choices. Values have lambda in their first column, and then what sets the shares."""

    beliefs: str
    levels: str
    max_level: int
    types: str

    def __post_init__(self) -> None:
        check_option("beliefs", self.beliefs, ("hierarchy", "level-k"))
        check_option("levels", self.levels, ("poisson", "free"))
        check_option("types", self.types, ("choice", "subject"))
        check_size("levels", check_count("max_level", self.max_level), 50, "Few people reason beyond level 4.")

    def parameters(self, scale: float) -> tuple[list[Parameter], list[Shares]]:
        """The declarations, given a typical lambda."""
        precision = Parameter("lambda", scale, (0, np.inf), None, (0.1 * scale, 6 * scale), scale, follows=True)
        common: dict[str, Any] = {"follows": True, "drawn_once": self.types == "subject"}
        if self.levels == "poisson":
            return [precision, Parameter("tau", 1.5, (0, np.inf), None, (0.2, 5), **common)], []
        names = [f"share({k})" for k in range(self.max_level + 1)]
        shares = [Parameter(name, 1 / len(names), (0, 1), scale=0.3, **common) for name in names[:-1]]
        return [precision, *shares], [Shares(tuple(names[:-1]), names[-1])]

    def shares(self, values: Array, score: bool = False) -> Array:
        """The shares (row x level x 1) and, with ``score``, their derivative in each value along the last axis."""
        out = np.zeros((len(values), self.max_level + 1, 1 + score * values.shape[1]))
        if self.levels == "free":
            out[:, :-1, 0], out[:, -1, 0] = values[:, 1:], np.maximum(1 - values[:, 1:].sum(axis=1), 0)
            if score:
                out[:, :-1, 2:], out[:, -1, 2:] = np.eye(self.max_level), -1
            return out
        out[:, :, 0] = shares = poisson(values[:, 1], self.max_level)
        if score:
            out[:, 1:, 2] = shares[:, :-1]
            out[:, :, 2] -= shares * (1 - shares[:, -1:])
        return out

    def play(self, games: Sequence[tuple[Form, Array, slice]], values: Array, shares: Array) -> Array:
        """Log probabilities (row x level x part x strategy), with the parts of ``shares``.

        Each of ``games`` is a form, its level 0, and the rows of ``values`` that play it.
        """
        out = np.zeros((*shares.shape, max(form.n for form, _, _ in games)))
        mixes = self.beliefs == "hierarchy"
        for form, level0, rows in games:
            _kernel.play(form.expectation, form.regrets, level0, values[rows, 0], shares[rows], mixes, out[rows])
        return out


def poisson(tau: Array, max_level: int) -> Array:
    """The Poisson probabilities of 0 to ``max_level`` for each tau, renormalised."""
    terms = np.ones((len(tau), max_level + 1))
    terms[:, 1:] = np.cumprod(tau[:, None] / np.arange(1, max_level + 1), axis=1)
    return terms / terms.sum(axis=1, keepdims=True)


def _is_mixture(given: Any) -> bool:
    entries = given.values() if isinstance(given, Mapping) else given
    return np.iterable(entries) and all(isinstance(entry, int | float | np.number) for entry in entries)


def read_level0(given: Any, form: Form) -> Array:
    """Level 0's strategies in a game, from "uniform", a mixture, mixtures by role, or any of those by game."""
    if isinstance(given, Mapping) and not _is_mixture(given) and form.label is not None:
        if form.label in given:
            given = given[form.label]
        elif not set(given) <= set(form.roles):
            raise ValueError(f"level0 lacks {form.name}: it has {listing(given)}. Give it a mixture, or 'uniform'.")
    if given is None or isinstance(given, str) or _is_mixture(given):
        given = [given] * form.n_blocks
    elif isinstance(given, Mapping):
        given = [given[role] for role in form.roles] if set(given) == set(form.roles) else []
    given = list(given) if np.iterable(given) else []
    if len(given) != form.n_blocks:
        by_role = f", or one for each of the roles {listing(form.roles)} of {form.name}" * (form.n_blocks > 1)
        raise ValueError(f"level0 must be 'uniform' or a mixture such as {{action: probability}}{by_role}.")
    parts = []
    for seat, size, own in zip(form.seats, form.sizes, given, strict=True):
        if own is None or isinstance(own, str):
            check_option("level0", own or "uniform", ["uniform"])
            own = np.full(size, 1 / size)
        try:
            parts.append(form.game.mixture(seat, own))
        except (TypeError, ValueError) as error:
            raise ValueError(f"level0 of {form.name}: {error}") from None
    return np.concatenate([part / part.sum() for part in parts])
