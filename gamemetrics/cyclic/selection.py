"""The test statistic, and its null distribution by generalised moment selection (Andrews and Soares 2010)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamemetrics.core.exceptions import check_alpha, check_count, check_option
from gamemetrics.core.typing import Array
from gamemetrics.cyclic import _kernel
from gamemetrics.cyclic.frequencies import Pools, Sample
from gamemetrics.cyclic.inequalities import Inequalities, batches
from gamemetrics.cyclic.limits import check_draws

_POWERS = {"log^1/2": 1 / 2, "log^1/4": 1 / 4, "log^1/8": 1 / 8}
KAPPAS = (*_POWERS, "loglog")
LEVELS = {"1%": 0.01, "5%": 0.05, "10%": 0.1, "20%": 0.2}


@dataclass(frozen=True)
class Selection:
    """The user's checked choices for the critical values."""

    reps: int
    kappa: str | float

    @classmethod
    def read(cls, reps: Any, kappa: Any, method: Any) -> "Selection":
        """The least favourable null is the one that selects every inequality: an infinite kappa."""
        check_option("method", method, ("gms", "least_favorable"))
        if method == "least_favorable" and kappa is not None:
            raise ValueError("method='least_favorable' selects no moments, so it takes no kappa. Leave one out.")
        if kappa is None:
            kappa = "log^1/4" if method == "gms" else math.inf
        if isinstance(kappa, str):
            check_option("kappa", kappa, KAPPAS)
        elif isinstance(kappa, bool) or not isinstance(kappa, int | float | np.number) or not kappa > 0:
            raise ValueError(f"kappa must be a positive number or one of {list(KAPPAS)}, not {kappa!r}.")
        check_draws(reps := check_count("reps", reps, 19))
        return cls(reps, kappa if isinstance(kappa, str) else float(kappa))

    def kappa_at(self, size: float) -> float:
        """Kappa for ``size`` choices per game and role; infinite where they are too few for the formula."""
        if not isinstance(self.kappa, str):
            return self.kappa
        if size <= (math.e if self.kappa == "loglog" else 1):
            return math.inf
        log = math.log(size)
        return 5 * (math.sqrt(2 * math.log(log)) if self.kappa == "loglog" else log ** _POWERS[self.kappa])

    def simulate(self, sample: Sample, roles: Sequence[Inequalities], seed: Any, pools: Pools | None = None) -> Array:
        """Each role's part of the statistic (role x draw), from draws of the frequencies' sampling error.

        With ``pools`` the draws are multivariate t in each, as suits a covariance that rests on few clusters.
        """
        rng, kappa = np.random.default_rng(seed), self.kappa_at(sample.size)
        n_games, _, n_directions = sample.root.shape
        shifts = [np.fmax(role.t, 0) / kappa for role in roles]
        draws = np.empty((len(roles), self.reps))
        for at in batches(self.reps, n_games):
            noise = rng.standard_normal((n_directions, len(draws[0, at])))
            if pools is not None:
                df = pools.df[:, None]
                stretch = np.sqrt(df / rng.chisquare(df, (len(df), noise.shape[1])))
                noise *= stretch[np.repeat(pools.of_game, n_directions // n_games)]
            for i, role in enumerate(roles):
                draws[i, at] = _kernel.statistics(role.edges.errors(noise), role.terms, role.scale, shifts[i])
        return draws


def statistic(t: Array) -> float:
    """The sum of the squared negative t ratios, without those that are undefined."""
    below = np.fmin(t, 0)
    return float(below @ below)


def p_value(observed: float, draws: Array) -> float:
    """The share of statistics at least as large, the observed one included."""
    return (1 + int(np.count_nonzero(draws >= observed))) / (1 + len(draws))


def critical_value(draws: Array, alpha: float) -> float:
    """The value that a statistic must exceed for its p-value to be at most ``alpha``."""
    rank = int(check_alpha(alpha) * (len(draws) + 1) + 1e-9)
    return float(np.partition(draws, -rank)[-rank]) if rank else math.inf
