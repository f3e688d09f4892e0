"""Who plays pure and who plays mixed strategies, on a simulated Pursue-Evade experiment."""

import gamemetrics as gm

data = gm.datasets.load_hmm_example()
states = gm.hmm.states_from_game(gm.games.pursue_evade(), "row")
columns = {"subject": "subject", "period": "period"}
print("The data are simulated.\n")

print(gm.hmm.pooled_tests(data, "action", subject="subject", by="role", mixture=states["NE"]).round(3).to_string())
tests = gm.hmm.subject_tests(data, "action", **columns, by="role", block_size=100, mixtures={"NE": states["NE"]})
print(tests.groupby(["role", "block"])["serial"].value_counts().unstack(fill_value=0), end="\n\n")

model = gm.HMMStrategy.from_formula("action ~ C(role)", data, states=states, **columns)
res = model.fit(cov_type="jackknife")
print(res.summary())
print(res.limiting_distribution().round(3))
print(res.test_equality(["P(PR->EM)", "P(EM->PR)", "P(NE->PL)"]))
print(f"The most likely path has the true state in {(res.most_likely_path() == data['state']).mean():.0%} of rows.\n")

print(gm.hmm.compare_forecasts(model, 101, method="ml").round(1), end="\n\n")

column_player = gm.HMMStrategy.from_formula("action ~ 1", data[data["role"] == "col"], states=states, **columns)
print(column_player.fit_bayes(draws=4000, burn=500, progress=False).summary())
