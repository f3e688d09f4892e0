"""The Poisson hierarchy of symmetric two-player games in plain NumPy, under statsmodels' generic optimiser."""

import numpy as np
from scipy import special, stats
from statsmodels.base.model import GenericLikelihoodModel


class Hierarchy(GenericLikelihoodModel):
    """The parameters are the logs of lambda and tau. Each game has a payoff matrix and the counts of its actions."""

    def __init__(self, matrices, counts):
        self.matrices, self.counts = matrices, counts
        super().__init__(np.concatenate(counts), extra_params_names=["log_lambda", "log_tau"])

    def loglike(self, params):
        (precision, tau), total = np.exp(params), 0.0
        shares = stats.poisson.pmf(np.arange(7), tau)
        for payoffs, counts in zip(self.matrices, self.counts, strict=True):
            mass = shares[0] * np.full(len(counts), 1 / len(counts))
            for share in shares[1:]:
                mass = mass + share * special.softmax(precision * (payoffs @ (mass / mass.sum())))
            total += counts @ np.log(mass / mass.sum())
        return total
