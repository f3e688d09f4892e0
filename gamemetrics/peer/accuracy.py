"""How far simulation moves the estimates."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from gamemetrics.core.clusters import group_sums
from gamemetrics.core.typing import Array

if TYPE_CHECKING:
    from gamemetrics.peer.model import PeerProbitGHK

# Subjects' errors are independent, so each of them adds degrees of freedom and a few sets of draws are enough.
N_SETS = 4


def simulation_error(model: "PeerProbitGHK", params: Array, bread: Array) -> tuple[Array, Array]:
    """The standard deviation and bias over sets of draws: of each estimate, and last of the log-likelihood.

    A change in the score moves the estimate by ``bread``, the inverse information, times that change. The bias falls
    with the number of draws, so it is measured against the likelihood of all the sets together.
    """
    panel, chain = model.panel, model._chain(model.parameters.values(params))

    def by_subject(loglike: Array, derivatives: Array) -> Array:
        scores = model.parameters.chain(params, chain.scores(derivatives))
        return np.column_stack([group_sums(scores, panel.history_subject, panel.n_subjects) @ bread, loglike])

    plain, used = np.empty((2, N_SETS, panel.n_subjects, len(params) + 1))
    for i in range(N_SETS):
        draws = model._new_draws(f"{model.seed} check {i}")
        plain[i] = by_subject(*draws.loglike(chain.table, True, False))
        used[i] = by_subject(*draws.loglike(chain.table, True, True)) if model.bias_adjust else plain[i]
        del draws  # so that the next set does not make three
    together = np.einsum("is,isk->sk", special.softmax(plain[:, :, -1], axis=0), plain)
    together[:, -1] = special.logsumexp(plain[:, :, -1], axis=0) - np.log(N_SETS)
    exact = (N_SETS * together - plain.mean(axis=0)) / (N_SETS - 1)
    return np.sqrt(used.var(axis=0, ddof=1).sum(axis=0)), (used.mean(axis=0) - exact).sum(axis=0)
