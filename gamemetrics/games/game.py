"""A finite game in normal form."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gamemetrics.games.equilibria import support_enumeration
from gamemetrics.games.published import by_name

MOST_PAYOFFS = 50_000_000


def _check_size(n_payoffs: int, shape: tuple[int, ...]) -> None:
    if n_payoffs > MOST_PAYOFFS:
        raise ValueError(
            f"A game of {len(shape)} roles with up to {max(shape):,} actions has {n_payoffs:,} payoffs, and the "
            f"limit is {MOST_PAYOFFS:,}. Is each axis one player's action? For amounts, use a coarser grid."
        )


def _same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether two tables differ only by rounding."""
    # What cancels to 0 keeps the rounding of its terms. The cap stops a huge penalty from hiding real differences.
    return np.allclose(first, second, rtol=1e-12, atol=1e-13 * min(np.abs(first).max(), 1e6))


def _labels(items: Any, what: str) -> tuple[Any, ...]:
    labels = tuple(item.item() if isinstance(item, np.generic) else item for item in items)
    if len(set(labels)) < len(labels) or len(set(map(str, labels))) < len(labels):
        raise ValueError(f"The {what} {list(labels)} are not all different. Give each its own name.")
    return labels


class Game:
    """A game with any number of roles and actions.

    Parameters
    ----------
    payoffs : sequence of arrays
        One array per role, each indexed by (role 0's action, role 1's action, ...).
    actions : sequence of sequences, optional
        Each role's action labels, as they appear in the data. By default 0, 1, ...
    roles : sequence, optional
        The role labels, as they appear in the data. By default 0, 1, ...
    name : str, optional

    Examples
    --------
    >>> game = Game([[[1, 0], [0, 2]], [[-1, 0], [0, -2]]], actions=[["L", "R"]] * 2, roles=["row", "col"])
    >>> game.expected_payoffs("row", [0.5, 0.5])
    array([0.5, 1. ])
    """

    def __init__(
        self,
        payoffs: Sequence[Any],
        actions: Sequence[Sequence[Any]] | None = None,
        roles: Sequence[Any] | None = None,
        name: str | None = None,
    ) -> None:
        arrays = []
        for table in payoffs:
            if isinstance(table, np.ndarray):
                _check_size(table.size * max(table.ndim, 1), table.shape)
            try:
                arrays.append(np.array(table, dtype=float))
            except (TypeError, ValueError) as error:
                raise ValueError(f"Each role's payoffs must be a full array of numbers ({error}).") from error
        shapes = [array.shape for array in arrays]
        if not arrays or len(set(shapes)) > 1 or len(shapes[0]) != len(arrays) or 0 in shapes[0]:
            raise ValueError(
                f"The payoffs have shapes {shapes}. Give one array per role, all with the same shape and one "
                "axis per role, such as [A, B]. For a single matrix use Game.symmetric(A)."
            )
        self.shape: tuple[int, ...] = shapes[0]
        self.roles = _labels(range(len(arrays)) if roles is None else roles, "roles")
        if actions is None:
            actions = [range(size) for size in self.shape]
        if any(np.ndim(own) == 0 for own in actions) or tuple(map(len, actions)) != self.shape:
            raise ValueError(f"actions must hold a list of labels per role, of lengths {self.shape}, not {actions}.")
        if len(self.roles) != len(arrays):
            raise ValueError(f"There are {len(arrays)} payoff arrays but {len(self.roles)} roles. Give one per role.")
        self.actions = tuple(_labels(own, "actions") for own in actions)
        for role, array in zip(self.roles, arrays, strict=True):
            for cell in np.argwhere(~np.isfinite(array)):
                profile = tuple(own[i] for own, i in zip(self.actions, cell, strict=True))
                raise ValueError(f"Role {role!r} has payoff {array[tuple(cell)]} at {profile}. Give a finite number.")
            array.setflags(write=False)
        self.payoffs: tuple[NDArray[Any], ...] = tuple(arrays)
        self.name = name

    @classmethod
    def symmetric(cls, payoffs: Any, actions: Sequence[Any] | None = None, name: str | None = None) -> "Game":
        """The game in which every player gets ``payoffs[own action, other's action, ...]``."""
        shape = np.shape(payoffs)
        if len(shape) < 2 or len(set(shape)) > 1:
            raise ValueError(f"A symmetric game needs a square payoff matrix, not shape {shape}. Use Game([A, B]).")
        tables = [np.swapaxes(np.asarray(payoffs), 0, i) for i in range(len(shape))]
        game = cls(tables, None if actions is None else [actions] * len(shape), name=name)
        if not game.is_symmetric:
            raise ValueError("In a symmetric game a payoff cannot depend on which opponent took which action.")
        return game

    @property
    def n_roles(self) -> int:
        """The number of players."""
        return len(self.roles)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether all roles have the same actions and, up to rounding, payoffs, so that data need no role column."""
        if len(set(self.actions)) > 1:
            return False
        first = self.payoffs[0]
        anonymous = all(_same(first, np.swapaxes(first, 1, i)) for i in range(2, self.n_roles))
        return anonymous and all(_same(self.payoffs[i], np.swapaxes(first, 0, i)) for i in range(1, self.n_roles))

    def role_index(self, role: Any) -> int:
        """The position of a role, given by label or else by position."""
        if role in self.roles:
            return self.roles.index(role)
        if isinstance(role, int | np.integer) and 0 <= role < self.n_roles:
            return int(role)
        raise ValueError(f"The game has no role {role!r}. Its roles are {list(self.roles)}.")

    def own_payoffs(self, role: Any) -> NDArray[Any]:
        """A role's payoffs with its own action on the first axis, and the other roles in order."""
        index = self.role_index(role)
        return np.moveaxis(self.payoffs[index], index, 0)

    def expected_payoffs(self, role: Any, strategies: Any) -> NDArray[Any]:
        """The expected payoff of each of a role's actions.

        Parameters
        ----------
        role : label
        strategies : sequence or dict
            Mixed strategies of all roles (the role's own is ignored) or of the others, in order or by
            role. With two roles, the opponent's alone will do.
        """
        index = self.role_index(role)
        others = [i for i in range(self.n_roles) if i != index]
        by_role = isinstance(strategies, Mapping) and all(self.roles[i] in strategies for i in others)
        if by_role and not any(np.isscalar(value) for value in strategies.values()):
            strategies = [strategies[self.roles[i]] for i in others]
        if isinstance(strategies, Mapping | pd.Series) or all(np.isscalar(item) for item in strategies):
            strategies = [strategies] if others else []
        if len(strategies) == self.n_roles:
            strategies = [strategies[i] for i in others]
        if len(strategies) != len(others):
            raise ValueError(f"Give a mixed strategy for each of the other {len(others)} roles.")
        table = self.own_payoffs(role)
        for i, strategy in reversed(list(zip(others, strategies, strict=True))):
            table = table @ self.mixture(i, strategy)
        return table

    def mixture(self, index: int, strategy: Any) -> NDArray[Any]:
        """The mixed strategy of the role at position ``index``, as checked probabilities."""
        actions = self.actions[index]
        if isinstance(strategy, Mapping | pd.Series) and set(strategy.keys()) <= set(actions):
            strategy = [strategy.get(action, 0.0) for action in actions]
        mixture = np.array([] if isinstance(strategy, Mapping) else strategy, dtype=float)
        if mixture.shape != (len(actions),) or (mixture < 0).any() or not abs(mixture.sum() - 1) < 1e-6:
            raise ValueError(
                f"The strategy of role {self.roles[index]!r} must give {list(actions)} probabilities that sum "
                f"to 1, not {strategy}."
            )
        return mixture

    def nash_equilibria(self) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        """The Nash equilibria of a two-player game, each a pair of mixed strategies.

        Where a degenerate game has a continuum of equilibria, its extreme points are returned.
        """
        if self.n_roles != 2:
            raise ValueError(f"Equilibria are computed for two roles, and this game has {self.n_roles}.")
        return support_enumeration(*self.payoffs)

    def to_dict(self) -> dict[str, Any]:
        """The game in built-in types."""
        payoffs, actions = [table.tolist() for table in self.payoffs], [list(own) for own in self.actions]
        return {"payoffs": payoffs, "actions": actions, "roles": list(self.roles), "name": self.name}

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Game":
        """The inverse of ``to_dict``."""
        return cls(**state)

    @staticmethod
    def named(name: str) -> "Game":
        """One of the papers' games: "matching_pennies", "pursue_evade", "gamble_safe", "joker1" to "joker4"."""
        return Game(*by_name(name))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Game) and {**self.to_dict(), "name": None} == {**other.to_dict(), "name": None}

    def __hash__(self) -> int:
        return hash((self.roles, self.actions))

    def __repr__(self) -> str:
        sides = " x ".join(f"{role}: {list(own)}" for role, own in zip(self.roles, self.actions, strict=True))
        return f"<Game {self.name + ', ' if self.name else ''}{sides}>"
