"""The search for the highest maximum, from several starts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamemetrics.core.estimation.climbing import Search, allowing_rounding, climb
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.likelihood import Likelihood
from gamemetrics.core.estimation.verification import finish
from gamemetrics.core.typing import Array


def maximize(likelihood: Likelihood, starts: Sequence[Array], search: Search) -> Estimate:
    """Climb from every start, then finish and verify the best."""
    if search.n_jobs == 1 or len(starts) == 1:
        runs = [climb(likelihood, start, search) for start in starts]
    else:
        from joblib import Parallel, delayed

        pool = Parallel(n_jobs=search.n_jobs, require="sharedmem")
        # Threads share the warning filters, so the outer block is the one that restores them.
        with allowing_rounding():
            runs = pool(delayed(climb)(likelihood, start, search) for start in starts)
    # Runs used nodes chosen for their own starts, so they are compared on fresh ones.
    values = [likelihood.value(run[0]) for run in runs] if len(runs) > 1 else [runs[0][1]]
    if not np.isfinite(values).any():
        raise ValueError(
            "The likelihood is zero or undefined at every starting value. Check the values in fixed and "
            "bounds, or pass other start_params."
        )
    # Among starts that tie, the first wins, so that rounding cannot change the answer.
    winner = next(i for i, value in enumerate(values) if value >= max(values) - 1e-6)
    params, _, used = runs[winner]
    if search.maxiter:
        params = likelihood.canonical(params)
    estimate = finish(likelihood, params, search.maxiter - used)
    estimate.iterations += used
    values[winner] = estimate.value
    estimate.start_values = values
    if search.disp:
        estimate.print_progress()
    return estimate


@dataclass(frozen=True)
class Fit:
    """A likelihood, its maximum, and the search that found it, which refits use again."""

    likelihood: Likelihood
    estimate: Estimate
    maximizer: Callable[[Any, Sequence[Array], Search], Estimate] = maximize

    def reweighted(self, weights: Array, by_row: bool) -> Estimate:
        """The maximum with each history, or row, counted ``weights`` times."""
        return self.maximizer(self.likelihood.weighted(weights, by_row), [self.estimate.params], Search())
