"""Small experiments that the tests share."""

from functools import cache

import gamemetrics as gm

OFFERS = {"even": (4, 4, 4), "fair": (6, 6, 0), "lean": (8, 4, 0), "greedy": (10, 2, 0)}
UTILITY = {label: float(offer[0]) for label, offer in OFFERS.items()}
WEIGHTS = {"w0(even)": 2.7, "w0(fair)": 2.0, "w0(lean)": 1.4, "w0(greedy)": 1.0}
PARAMS = {"delta": 0.3, "lambda": 1.1, "s0": 3.0, **WEIGHTS}
ROUNDS = ("period", "round")


@cache
def rematched():
    """Both rules, several rounds, run-offs, and committees that are drawn anew under the same numbers."""
    arms = {"closed": {}, "open": {"rule": "open"}}
    return gm.bargaining.simulate(
        PARAMS, offers=OFFERS, threshold=3, n_periods=4, n_groups=1, n_committees=2, treatments=arms, seed=3
    )


@cache
def fixed_groups():
    rates = dict(zip(OFFERS, (0.9, 0.7, 0.5, 0.3), strict=True))
    return gm.bargaining.simulate(PARAMS, offers=OFFERS, acceptance=rates, n_periods=8, n_groups=3, seed=5)


def build(choices, feedback, formula="type ~ 1", **keywords):
    keywords = {"subject": "subject", "period": list(ROUNDS), "group": "group", "utility": UTILITY, **keywords}
    return gm.BargainingBeliefLearning.from_formula(formula, choices, feedback=feedback, **keywords)
