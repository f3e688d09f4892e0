"""Example data for belief learning in bargaining."""

from gamemetrics.bargaining.simulation import Experiment, simulate

__all__ = ["load_bargaining_example"]

_OFFERS = {"even": (5, 5, 5, 5, 5), "four": (7, 6, 6, 6, 0), "three": (11, 7, 7, 0, 0), "lean": (17, 4, 4, 0, 0)}
_PARAMS = {"delta": 0.25, "lambda": 2.0, "s0": 6, "w0(even)": 5, "w0(four)": 3.5, "w0(three)": 2, "w0(lean)": 1}


def load_bargaining_example() -> Experiment:
    """A simulated experiment: committees of five divide 25 dollars under a closed or an open rule.

    Each rule has six fixed groups, which hold 15 elections. The four types of proposal give the
    proposer 5 ("even"), 7 ("four"), 11 ("three") and 17 dollars ("lean"). Each member votes for offers
    above a threshold of their own, uniform between 2.5 and 5. Under both rules delta is 0.25, lambda 2
    and s0 6, and the weights w0 are 5, 3.5, 2 and 1.

    Returns
    -------
    choices : DataFrame
        A row per subject and round. ``own_amount`` is what a proposal gives its proposer.
    feedback : DataFrame
        A row per floor vote, as from ``gamemetrics.bargaining.simulate``.
    """
    choices, feedback = simulate(
        _PARAMS,
        offers=_OFFERS,
        threshold=lambda rng, n: rng.uniform(2.5, 5, n),
        n_groups=6,
        treatments={"closed": {"rule": "closed"}, "open": {"rule": "open"}},
        seed=2009,
    )
    own = {label: float(offer[0]) for label, offer in _OFFERS.items()}
    return Experiment(choices.assign(own_amount=choices["type"].map(own)), feedback)
