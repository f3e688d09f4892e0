"""A simulated experiment with peer effects."""

import pandas as pd

__all__ = ["load_peer_example"]


def load_peer_example() -> pd.DataFrame:
    """Simulated binary choices in fixed groups of four, for ``"y ~ lag(x)"``.

    Each of the treatments "private" and "public" has 30 groups that play 15 periods. The true values are
    Intercept = -0.4, lag(x) = 1, own_lag = 0.3, peer_lag = 0.1 ("private") and 0.8 ("public"), sigma = 0.7 and
    rho = 0.4.

    Returns
    -------
    DataFrame
        ``treatment``, ``group``, ``subject``, ``period``, ``y`` and ``x``.
    """
    from gamemetrics.peer import simulate

    return simulate(
        {"Intercept": -0.4, "lag(x)": 1, "own_lag": 0.3, "sigma": 0.7, "rho": 0.4},
        n_groups=30,
        n_periods=15,
        treatments={"private": {"peer_lag": 0.1}, "public": {"peer_lag": 0.8}},
        seed=1,
    )
