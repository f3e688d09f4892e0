import gamemetrics as gm
from tests.cases import Case

GAMES = {number: gm.games.joker(number) for number in (2, 4)}


def make_data():
    arms = {"a": {}, "b": {"lambda": 0.2}}
    return gm.qre.simulate(GAMES, {"lambda": 0.12}, n_pairs=3, n_periods=40, n_groups=4, treatments=arms, seed=1)


def build(data, rhs="C(treatment)", **keywords):
    columns = {"game_by": "game", "role": "role", "subject": "subject", "period": "period", "group": "group"}
    return gm.LogitQRE.from_formula(f"action ~ {rhs}", data, games=GAMES, **columns, **keywords)


CASES = [Case("qre", make_data, build, "action", "lambda", 0.15)]
