"""A simulated learning experiment."""

import pandas as pd

__all__ = ["load_ewa_example"]


def load_ewa_example() -> pd.DataFrame:
    """Simulated EWA learners in the 3x3 game ``gamemetrics.games.joker(1)``.

    Each of the treatments "high" and "low" has 12 matching groups of 8 subjects, who are rematched
    at random for 30 periods. The true values are phi = 0.9 ("high") and 0.75 ("low"), rho = 0.7,
    delta = 0.4, lambda = 0.2, n0 = 1, a0(2) = 0 and a0(J) = 3.

    Returns
    -------
    DataFrame
        ``treatment``, ``group``, ``subject``, ``role``, ``period``, ``pair``, ``action``,
        ``opp_action`` and ``payoff``.
    """
    from gamemetrics.ewa import simulate
    from gamemetrics.games import joker

    return simulate(
        joker(1),
        {"phi": 0.9, "rho": 0.7, "delta": 0.4, "lambda": 0.2, "n0": 1, "a0(J)": 3},
        n_pairs=4,
        n_groups=12,
        n_periods=30,
        treatments={"high": {}, "low": {"phi": 0.75}},
        matching="random",
        seed=2,
    )
