"""Test the quantal response hypothesis in four games, then fit its logit form. The data are simulated."""

import gamemetrics as gm

games = gm.games.joker_games()
data = gm.qre.simulate(
    games,
    {"lambda": 0.1, "persistence": 0.3},
    n_pairs=4,
    n_periods=40,
    n_groups=6,
    treatments={"low stakes": {}, "high stakes": {"lambda": 0.25}},
    switch_roles=True,
    seed=0,
)
print("Simulated data: lambda is 0.1 under low stakes and 0.25 under high stakes.\n")
columns = {"games": games, "role": "role", "subject": "subject"}

# The test assumes the same noise for all the choices that it pools, so it takes one treatment at a time.
test = gm.QRECyclicTest.from_formula("action ~ game", data, subset=data["treatment"] == "high stakes", **columns)
print(test.fit(cov_type="cluster").summary(), end="\n\n")
print(test.fit_by_subject("opponents", opponent_action="opp_action").summary(), end="\n\n")

model = gm.LogitQRE.from_formula("action ~ C(treatment)", data, game_by="game", **columns)
res = model.fit(cov_type="jackknife", cov_kwds={"groups": "group"})
print(res.summary(), res.test_equality("lambda"), sep="\n\n")
