"""Games, parameters and model builders that the EWA tests share."""

import numpy as np

import gamemetrics as gm

PENNIES = gm.games.matching_pennies()
RPS = gm.Game.symmetric([[1, 0, 3], [2, 1, 0], [0, 2, 1]], ["R", "P", "S"])
UNEVEN = gm.Game(
    [[[3, 0, 1], [0, 2, 1.5]], [[0, 2, 1], [3, 0, 1]]], [["U", "D"], ["L", "M", "R"]], roles=["row", "col"]
)
THREE = gm.Game(
    np.random.default_rng(0).uniform(0, 3, (3, 2, 3, 2)), [["a", "b"], ["c", "d", "e"], ["f", "g"]], ["x", "y", "z"]
)
# Three players, each of whom earns more from an action the fewer others take it.
_OWN, _SECOND, _THIRD = np.indices((3, 3, 3))
_CROWDED = (3.0 + _OWN) / (1 + (_OWN == _SECOND) + (_OWN == _THIRD))
CROWD = gm.Game([np.swapaxes(_CROWDED, 0, role) for role in range(3)], [["a", "b", "c"]] * 3)
TRUE = {"phi": 0.8, "rho": 0.6, "delta": 0.4, "lambda": 1.5, "n0": 1.0}


def build(data, game=None, rhs="1", **keywords):
    """A model of a simulated table. Payoffs come from the pairs unless the keywords name another way."""
    if not {"opponent_action", "payoffs"} & set(keywords):
        keywords.setdefault("pair", "pair")
    if "role" in data and not isinstance(keywords.get("payoffs"), dict):
        keywords.setdefault("role", "role")
    keywords = {"subject": "subject", "period": "period", **keywords}
    return gm.EWALearning.from_formula(f"action ~ {rhs}", data, game=game, **keywords)


def somewhere(model, seed=0):
    """Feasible parameters of no special meaning."""
    return model.parameters.start(np.random.default_rng(seed))


def assert_recovers(res, true, within=3.5):
    assert res.converged
    for name in res.params.index:
        assert abs(res.params[name] - true.get(name, 0)) < within * res.bse[name], name
