from functools import partial

import gamemetrics as gm
from tests.cases import Case

GAME = gm.games.pursue_evade()


def make_data(**more):
    params = {"phi": 0.7, "delta": 0.4, "lambda": 1.2, "rho": 0, "a0": 0.3, **more}
    arms = {"a": {}, "b": {"phi": 0.6}}
    return gm.ewa.simulate(
        GAME, params, n_pairs=3, n_periods=25, n_groups=4, treatments=arms, matching="random", seed=1
    )


def build(data, rhs="C(treatment)", **keywords):
    keywords["fixed"] = {"rho": 0, "n0": 1, **keywords.get("fixed", {})}
    keywords.setdefault("vary", ["phi"] if rhs != "1" else None)
    return gm.EWALearning.from_formula(
        f"action ~ {rhs}", data, game=GAME, subject="subject", period="period", role="role", pair="pair", **keywords
    )


CASES = [
    Case("ewa", make_data, build, "action", "phi", 0.5),
    Case("ewa-random", partial(make_data, sigma_lambda=0.6), partial(build, random="lambda"), "action", "phi", 0.5),
]
