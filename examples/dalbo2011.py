"""Strategy frequencies: python examples/dalbo2011.py [folder with choices.csv of Dal Bo and Frechette (2011)]"""

import sys

import pandas as pd

import gamemetrics as gm

if len(sys.argv) > 1:
    data = pd.read_csv(f"{sys.argv[1]}/choices.csv").sort_values(["subject", "match", "round"])
    data = data[data.groupby("subject").cumcount() + 2 - data["round"] >= 111]  # matches from the 111th round on
else:
    print("No folder was given, so these data are simulated.\n")
    data = gm.datasets.load_dilemma_example()

states = gm.hmm.dilemma_strategies(["ALLD", "ALLC", "GRIM", "TFT", "WSLS", "T2"], cooperate=1, defect=0)
design = {"subject": "subject", "match": "match", "period": "round", "opponent_action": "other_coop"}
model = gm.HMMStrategy.from_formula("coop ~ C(delta):C(r)", data, states=states, transitions="none", **design)
res = model.fit(cov_type="jackknife", cov_kwds={"groups": "session"})
print(res.summary(), end="\n\n")
print(res.test_shares("ALLD", across="r"))
