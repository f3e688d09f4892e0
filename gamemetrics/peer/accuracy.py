"""How far simulation moves the estimates."""

from dataclasses import replace

import numpy as np
from scipy import special

from gamemetrics.core.data.clusters import group_sums
from gamemetrics.core.estimation.climbing import Search
from gamemetrics.core.estimation.curvature import Curvature
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.estimation.search import maximize
from gamemetrics.core.typing import Array
from gamemetrics.peer.likelihood import ProbitLikelihood

# Subjects' errors are independent, so each of them adds degrees of freedom and a few sets of draws are enough.
N_SETS = 4
# An estimate of sigma below this is checked for being nothing but noise in the draws.
_SMALL_SIGMA = 0.25


def simulation_error(model: ProbitLikelihood, params: Array, bread: Array) -> tuple[Array, Array]:
    """The standard deviation and bias over sets of draws: of each estimate, and last of the log-likelihood.

    A change in the score moves the estimate by ``bread``, the inverse information, times that change. The bias falls
    with the number of draws, so it is measured against the likelihood of all the sets together.
    """
    panel, chain = model.panel, model.chain(model.parameters.values(params))

    def by_subject(loglike: Array, derivatives: Array) -> Array:
        scores = model.parameters.chain(params, chain.scores(derivatives))
        return np.column_stack([group_sums(scores, panel.history_subject, panel.n_subjects) @ bread, loglike])

    plain, used = np.empty((2, N_SETS, panel.n_subjects, len(params) + 1))
    for i in range(N_SETS):
        draws = model.new_draws(f"{model.seed} check {i}")
        plain[i] = by_subject(*draws.loglike(chain.table, True, False))
        used[i] = by_subject(*draws.loglike(chain.table, True, True)) if model.bias_adjust else plain[i]
        del draws  # so that the next set does not make three
    together = np.einsum("is,isk->sk", special.softmax(plain[:, :, -1], axis=0), plain)
    together[:, -1] = special.logsumexp(plain[:, :, -1], axis=0) - np.log(N_SETS)
    exact = (N_SETS * together - plain.mean(axis=0)) / (N_SETS - 1)
    return np.sqrt(used.var(axis=0, ddof=1).sum(axis=0)), (used.mean(axis=0) - exact).sum(axis=0)


def settle_sigma(objective: Objective, estimate: Estimate, search: Search) -> Estimate:
    """The estimate, refitted with sigma on its bound where only the draws keep it from there.

    The exact likelihood is even in sigma, but draws give it a slope at 0, which is upwards half of the time. Averaging
    the likelihood at sigma and minus sigma removes that slope.
    """
    parameters, params = objective.model.parameters, estimate.params
    at_zero = np.zeros(len(params), dtype=bool)
    for j, slot in enumerate(parameters.free_slots):
        if slot.parameter == "sigma" and parameters.region.lower[j] == 0 < params[j] < _SMALL_SIGMA:
            own = params * (np.arange(len(params)) == j)
            at_zero[j] = estimate.value + objective.value(params - 2 * own) <= 2 * objective.value(params - own)
    if not at_zero.any():
        return estimate
    names = [name for name, zero in zip(parameters.names, at_zero, strict=True) if zero]
    held = parameters.holding(dict.fromkeys(names, 0.0))
    restricted = replace(objective, model=objective.model.with_parameters(held))
    refit = maximize(restricted, [params[~at_zero]], replace(search, disp=False, callback=None))
    assert refit.curvature is not None
    widen = np.eye(len(params))[:, ~at_zero]
    return replace(
        refit,
        params=widen @ refit.params,
        curvature=Curvature(widen @ refit.curvature.basis, refit.curvature.information),
        at_bound=[name for name in parameters.names if name in names + refit.at_bound],
        iterations=refit.iterations + estimate.iterations,
        start_values=[value - estimate.value + refit.value for value in estimate.start_values],
    )
