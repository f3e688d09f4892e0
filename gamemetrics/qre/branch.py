"""The principal branch of the logit equilibrium."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import checked_number
from gamemetrics.core.typing import Array
from gamemetrics.games import Game
from gamemetrics.games.forms import Form, spread
from gamemetrics.qre import _kernel

# Lambda times the payoffs' spread, beyond which play is taken to be at its Nash limit.
LIMIT = 1e6
MOST_STEPS = 20_000
_STEP, _FINE_STEP = 0.25, 0.04


class PathFollowingError(RuntimeError):
    """The principal branch could not be followed as far as was needed."""


class Branch:
    """The equilibria in which type k has precision ``level * rates[k]``, from level 0 to the Nash limit.

    Type k plays the centred ``tables[k]`` and makes up ``shares[k]`` of block ``blocks[k]``.

    Attributes
    ----------
    levels, points : the level and the log strategies at each step of the path.
    limit : the level beyond which nothing changes.
    reach : the highest level that can be solved for; below ``limit`` only if the path broke off.
    """

    def __init__(
        self, form: Form, tables: Array, blocks: Array, rates: Array, shares: Array, fine: bool = False
    ) -> None:
        self.form, self.unit = form, spread(tables) * rates.max()
        self._arrays = (form.shape, form.owner, form.edges, tables, form.seats[blocks], rates / self.unit, shares)
        system, step = _kernel.System(*self._arrays), _FINE_STEP if fine else _STEP
        self._path = system.trace(LIMIT, step, min(1000, MOST_STEPS))
        if len(self._path) == 1000:
            self._path = system.trace(LIMIT, step, MOST_STEPS)
        self.levels, self.points = self._path[:, -1] / self.unit, self._path[:, :-1]
        self.limit = LIMIT / self.unit
        self.reach = min(self.limit, float(self.levels.max()) * (1 - 1e-12))
        self.folds = bool((self.levels[1:] < self.levels[:-1]).any())

    @classmethod
    def common(cls, form: Form, r: float | None) -> "Branch":
        """The branch on which everyone has the same lambda, which is the level."""
        ones = np.ones(form.n_blocks)
        return cls(form, form.common_tables(r), np.arange(form.n_blocks), ones, ones)

    def at(self, levels: Array) -> tuple[Array, Array, Array]:
        """Each pass through ``levels``, in the order of the path: which level, log strategies and their slopes."""
        targets = np.minimum(levels * self.unit, LIMIT)
        which, points, slopes = _kernel.System(*self._arrays).locate(self._path, targets)
        if self.folds or len(which) < len(levels):
            for level in np.delete(levels, which):
                raise self.failure(level)
        return which, points, slopes * (self.unit * (levels <= self.limit))[which, None]

    def failure(self, level: float) -> PathFollowingError:
        """The error for a level that the path does not reach."""
        return PathFollowingError(
            f"The principal branch of {self.form.name} could not be followed to lambda = {level:.6g}: after "
            f"{len(self.levels)} steps it had reached {self.levels.max():.6g}. Ties in the payoffs can make the branch "
            "degenerate. Keep lambda below that value, as with bounds=, or break the ties slightly."
        )


def by_block(form: Form, value: Any, keyword: str, least: float = -np.inf) -> Array:
    """A number, or a dict of numbers by role, as a value per block."""
    if not isinstance(value, Mapping):
        return np.full(form.n_blocks, checked_number(keyword, value, least))
    if set(value) != set(form.roles):
        raise ValueError(f"{keyword} has the roles {list(value)}, but {form.name} has {form.roles}. Give one each.")
    return np.array([checked_number(f"{keyword}[{role!r}]", value[role], least) for role in form.roles])


def _ray(form: Form, precision: Any, risk_aversion: Any, fine: bool = False) -> tuple[Branch, float]:
    """The branch through the given lambdas, and their level on it."""
    lambdas, blocks = by_block(form, precision, "lambda", 0), np.arange(form.n_blocks)
    tables = form.common_tables(None)
    if risk_aversion is not None:
        r = by_block(form, risk_aversion, "risk_aversion")
        form.check_risk_aversion(r.max())
        tables = form.utilities(r, blocks)[0]
    level, ones = float(lambdas.max()), np.ones(form.n_blocks)
    return Branch(form, tables, blocks, lambdas / level if level else ones, ones, fine), level


def first_equilibrium(form: Form, precision: Any, risk_aversion: Any) -> Array:
    """The strategies where the branch first reaches the given lambdas."""
    branch, level = _ray(form, precision, risk_aversion)
    return np.exp(branch.at(np.array([level]))[1][0])


def _form(game: Any) -> tuple[Form, pd.MultiIndex]:
    if not isinstance(game, Game):
        raise TypeError("game takes a gamemetrics.Game. Wrap the payoffs in Game(...).")
    pairs = [(role, action) for role, own in zip(game.roles, game.actions, strict=True) for action in own]
    return Form(game), pd.MultiIndex.from_tuples(pairs, names=["role", "action"])


def logit_equilibrium(game: Game, precision: Any, *, risk_aversion: Any = None) -> pd.Series:
    """The logit quantal response equilibrium on the principal branch.

    Parameters
    ----------
    game : Game
    precision : float or dict
        Lambda, for everyone or by role. Where the branch passes it several times, the first is taken.
    risk_aversion : float or dict, optional
        Constant relative risk aversion, for everyone or by role.

    Returns
    -------
    Series
        Probabilities by role and action.
    """
    form, index = _form(game)
    return pd.Series(first_equilibrium(form, precision, risk_aversion), index, name="probability")


def principal_branch(game: Game, *, risk_aversion: Any = None) -> pd.DataFrame:
    """The logit equilibria from uniform play to the Nash limit.

    Parameters
    ----------
    game : Game
    risk_aversion : float or dict, optional
        Constant relative risk aversion, for everyone or by role.

    Returns
    -------
    DataFrame
        A row per step along the path, indexed by lambda, which falls between turning points. The
        columns are the probabilities by role and action.
    """
    form, columns = _form(game)
    branch = _ray(form, 1.0, risk_aversion, fine=True)[0]
    if branch.reach < branch.limit:
        raise branch.failure(branch.limit)
    return pd.DataFrame(np.exp(branch.points), pd.Index(branch.levels, name="lambda"), columns)
