from functools import partial

import gamemetrics as gm
from tests.cases import Case
from tests.levels.designs import GAMES


def make_data(types):
    arms, sizes = {"a": {}, "b": {"lambda": 3.0}}, {"n_pairs": 6, "n_periods": 10, "n_groups": 4}
    return gm.levels.simulate(GAMES, {"lambda": 2.0, "tau": 1.5}, treatments=arms, types=types, seed=1, **sizes)


def build(types, data, rhs="C(treatment)", **keywords):
    columns = {"game_by": "game", "subject": "subject", "period": "period", "group": "group"}
    keywords = {"vary": ["lambda"], **keywords}
    return gm.CognitiveHierarchy.from_formula(f"action ~ {rhs}", data, games=GAMES, types=types, **columns, **keywords)


CASES = [
    Case(f"levels-{types}", partial(make_data, types), partial(build, types), "action", "lambda", 2.5)
    for types in ("choice", "subject")
]
