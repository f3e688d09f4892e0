"""EWA with n0 = 0 and equal initial attractions, as one would write it with NumPy and statsmodels."""

import warnings

import numpy as np
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel


class NumpyEWA(GenericLikelihoodModel):
    """Loops over periods and is vectorised over subjects. Derivatives are statsmodels' numerical ones."""

    def __init__(self, data, games):
        self.subject = data["subject"].factorize()[0]
        self.period = data["period"].to_numpy() - 1
        shape = (self.period.max() + 1, self.subject.max() + 1, 4)
        tables = np.array([game.payoffs[0] for game in games.values()])
        game = data["game"].map({label: g for g, label in enumerate(games)}).to_numpy(dtype=int)
        self.chosen, self.payoffs = np.zeros(shape), np.zeros(shape)
        self.chosen[self.period, self.subject, data["action"]] = 1
        self.payoffs[self.period, self.subject] = tables[game, :, data["opp_action"]]
        super().__init__(data["action"].to_numpy(), np.ones((len(data), 1)))
        self.data.xnames = ["phi", "rho", "delta", "lambda"]
        self.df_model, self.df_resid, self.k_extra = 0, len(data) - 4, 3

    def loglikeobs(self, params):
        phi, rho, delta, sensitivity = params
        attractions, weight, terms = np.zeros(self.chosen.shape[1:]), 0.0, np.empty(self.chosen.shape[:2])
        for t, (chosen, payoffs) in enumerate(zip(self.chosen, self.payoffs, strict=True)):
            terms[t] = (chosen * special.log_softmax(sensitivity * attractions, axis=1)).sum(axis=1)
            attractions = (phi * weight * attractions + (delta + (1 - delta) * chosen) * payoffs) / (rho * weight + 1)
            weight = rho * weight + 1
        return terms[self.period, self.subject]


class TunedNumpyEWA(NumpyEWA):
    """Also vectorised over periods, in all but the recursion itself."""

    def loglikeobs(self, params):
        phi, rho, delta, sensitivity = params
        gains = (delta + (1 - delta) * self.chosen) * self.payoffs
        attractions, weight = np.zeros_like(gains), 0.0
        for t in range(1, len(gains)):
            attractions[t] = (phi * weight * attractions[t - 1] + gains[t - 1]) / (rho * weight + 1)
            weight = rho * weight + 1
        logits = sensitivity * attractions
        logits -= logits.max(axis=2, keepdims=True)
        terms = (self.chosen * logits).sum(axis=2) - np.log(np.exp(logits).sum(axis=2))
        return terms[self.period, self.subject]


def fit(model_class, data, games, start):
    model = model_class(data, games)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(
            start,
            method="lbfgs",
            bounds=[(0, 1), (0, 1), (0, 1), (None, None)],
            disp=False,
            cov_type="cluster",
            cov_kwds={"groups": model.subject},
        )
