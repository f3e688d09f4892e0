"""The bargaining model as a researcher would write it: a vectorised NumPy GenericLikelihoodModel."""

import numpy as np
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel


class NumPyBargaining(GenericLikelihoodModel):
    """Fixed groups and one vote a period. Beliefs are computed once per group, and gradients are numerical.

    The parameters are logit(delta) and log(lambda) by treatment, log(s0), logit(w0 / s0), then mu_s and log(sigma_s).
    """

    def __init__(self, choices, feedback, utility, n_effect_nodes=0, n_choice_nodes=16):
        codes = {label: j for j, label in enumerate(utility)}
        self.utility = np.array(list(utility.values()))
        shape = (choices["group"].nunique(), -1, choices["period"].nunique())
        self.choice = choices["type"].map(codes).to_numpy().reshape(shape)
        self.arm = (choices["treatment"] == "open").to_numpy().reshape(shape)[:, 0, 0].astype(int)
        self.seen = np.eye(len(codes))[feedback["type"].map(codes).to_numpy()].reshape(shape[0], shape[2], -1)
        self.passed = self.seen * feedback["accepted"].to_numpy().reshape(shape[0], shape[2], 1)
        self.rivals = np.array([np.delete(np.arange(len(codes)), j) for j in range(len(codes))])[self.choice]
        self.nodes, self.weights = special.roots_hermitenorm(n_choice_nodes)
        self.effects = special.roots_hermitenorm(n_effect_nodes) if n_effect_nodes else None
        n_params = 5 + len(codes) + 2 * bool(n_effect_nodes)
        super().__init__(self.choice.ravel(), np.ones((self.choice.size, 1)), extra_params_names=["p"] * (n_params - 1))

    @staticmethod
    def unbounded(params, n_types):
        """This model's parameters, from those that gamemetrics reports."""
        params = np.asarray(params)
        shares, effect = params[5 : 5 + n_types] / params[4], params[5 + n_types :]
        parts = [special.logit(params[:2]), np.log(params[2:5]), special.logit(shares), effect[:1], np.log(effect[1:])]
        return np.concatenate(parts)

    def loglike(self, params):
        delta, noise = special.expit(params[:2])[self.arm], np.exp(params[2:4])[self.arm]
        s0, n_types = np.exp(params[4]), len(self.utility)
        extra, mass = np.zeros(1), np.ones(1)
        if self.effects is not None:
            extra, mass = np.exp(params[-2] + np.exp(params[-1]) * self.effects[0]), self.effects[1]
        # Axes: effect, group, period, type.
        beliefs = np.empty((len(extra), *self.seen.shape))
        accept, strength = s0 * special.expit(params[5 : 5 + n_types]), (s0 + extra)[:, None, None]
        for t in range(self.seen.shape[1]):
            beliefs[:, :, t] = accept / strength
            accept = (1 - delta[:, None]) * accept + self.passed[:, t]
            strength = (1 - delta[:, None]) * strength + self.seen[:, t]
        index = (beliefs * self.utility / noise[:, None, None])[:, :, None]
        gaps = np.take_along_axis(index, self.choice[None, ..., None], 4) - np.take_along_axis(
            index, self.rivals[None], 4
        )
        probability = special.ndtr(gaps[..., None] + self.nodes).prod(axis=4) @ self.weights / np.sqrt(2 * np.pi)
        conditional = np.log(np.maximum(probability, 1e-300)).sum(axis=3)
        return special.logsumexp(conditional, axis=0, b=(mass / mass.sum())[:, None, None]).sum()
