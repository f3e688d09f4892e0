"""Do people free ride more after their peers did? Volunteer's dilemmas in fixed groups of four, by treatment.

python examples/bland2019.py [folder]

The folder holds choices.csv of Bland (2019), in which y1 and y2 are 1 for free riding in each of two games. Without a
folder the example runs on simulated data of the same shape.
"""

import sys
from pathlib import Path

import pandas as pd

import gamemetrics as gm

if len(sys.argv) > 1:
    data = pd.read_csv(Path(sys.argv[1]) / "choices.csv")
else:
    print("No folder was given, so these data are simulated.\n")
    params = {"Intercept": 0.2, "own_lag": 0.4, "peer_lag": -0.3, "sigma": 0.8, "rho": 0.2}
    treatments = {1: {}, 2: {"peer_lag": 0}, 3: {"Intercept": -0.2}}
    data = gm.peer.simulate(params, n_groups=11, n_periods=20, treatments=treatments, seed=1)
    data = data.rename(columns={"y": "y1"})

fits = {}
for integration in ("quadrature", "ghk"):
    model = gm.PeerProbitGHK.from_formula(
        "y1 ~ 1",
        data,
        subject="subject",
        period="period",
        group="group",
        vary={"Intercept": "C(treatment)", "own_lag": "C(treatment)", "peer_lag": "C(treatment)"},
        integration=integration,
    )
    fits[integration] = model.fit(cov_type="cluster", cov_kwds={"groups": "group"})
res = fits["quadrature"]
print(res.summary(), end="\n\n")

gap = (fits["ghk"].params - res.params).abs() / res.bse
print(f"GHK differs from quadrature by at most {gap.max():.3f} standard errors ({gap.idxmax()}).")
print(f"Log-likelihoods: {fits['ghk'].llf:.2f} by GHK, {res.llf:.2f} by quadrature.\n")

# Each treatment has only about ten groups, too few for the sandwich.
jackknife = res.get_robustcov_results("jackknife", groups="group")
print(jackknife.test_equality("peer_lag"), end="\n\n")
print(jackknife.get_margeff(dummy=True).summary(), end="\n\n")

print("What a treatment does through its intercept and its lags together:")
print(jackknife.get_margeff(by="variable").summary_frame().filter(like="treatment", axis=0).round(4), end="\n\n")
print(f"Score test of a first period with its own level: p = {res.first_period_pvalue:.2f}.")
