"""Frechette (2009): the equilibrium of Table 1 and the Monte Carlo study of Table 8.

    python examples/replication/frechette.py [--table 1|design|8] [--estimator standard|random] [--reps N] [--n-jobs N]

Table 8 simulates subjects whose initial strength varies, with delta and lambda equal under both rules (for type I
errors) or at their estimates (for type II), and tests H1 (equal delta) and H2 (equal delta and lambda) at the 5%
level. The paper prints neither its utilities nor how it simulated votes, so those are assumptions, stated in
gamemetrics.bargaining.frechette. The table "design" compares what they generate with what the paper prints of its data.

The design has two treatments of four groups of five, and 15 periods with one vote each. Members accept from a share of
0.16: everything passes under the closed rule, and under the open rule a proposal fails if an excluded member is drawn
to second it. A type's utility is 2.7 times the proposer's share (--pie), the scale that gives Table 3's log-likelihood.

                                          paper             ours: mean (s.d.) of 20 experiments
log-likelihood, estimated priors          -1,215            -1,207 (22)
with uniform, and burned-in priors        -1,276, -1,279    -1,242 (21), -1,228 (23)
% of the three AE types                   16, 20, 2         12, 18, 5
% of the three ASZ types                  9, 9, 8           14, 11, 8
% of the three ADZ types                  17, 9, 10         19, 7, 8
last five periods, closed: % ADZ, AE      67, 29            46 (11), 24 (7)
last five periods, open: % ASZ, AE        55, 40            34 (3), 36 (5)

A replication has no p-value if a tested parameter has no standard error, as on a bound. That is so for at most two
in each row of Table 8 in docs/replication.md, and four of its 440 fits did not converge. A fit with a random strength
takes about 3 seconds.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import gamemetrics as gm
from gamemetrics.bargaining import frechette

HYPOTHESES = {"H1": ["delta"], "H2": ["delta", "lambda"]}
DESIGNS = {"type I": None, "type II": frechette.ESTIMATES}
COVARIANCES = {
    "standard": {"unadjusted": "nonrobust", "adjusted": "cluster"},
    "random": {"random effects": "nonrobust"},
}
TABLE_1 = {"closed": (2, 2, 0.68, 0.16, 1), "open": (2, 2, 0.52, 0.24, 0.5)}
# H1 and H2 for type I errors, then for type II.
TABLE_8 = {
    "unadjusted": (0.299, 0.424, 0.606, 0.508),
    "adjusted": (0.177, 0.371, 0.765, 0.566),
    "random effects": (0.273, 0.402, 0.648, 0.546),
}
# Tables 3 and 4: the log-likelihood by priors, and the unadjusted standard errors with estimated ones.
LOGLIKE = {"estimated": -1214.640, "uniform": -1275.546, "burn-in": -1278.986}
ERRORS = {"delta[closed]": 0.043, "delta[open]": 0.027, "lambda[closed]": 0.060, "lambda[open]": 0.088}
TABLE_2 = dict(zip(frechette.OFFERS, (16, 20, 2, 9, 9, 8, 17, 9, 10), strict=True))
LAST_FIVE = {("closed", "ADZ"): 67, ("closed", "AE"): 29, ("open", "ASZ"): 55, ("open", "AE"): 40}


def table_1():
    fields = ["n_included", "n_excluded", "proposer_share", "member_share", "approval_probability"]
    columns = {}
    for rule, printed in TABLE_1.items():
        equilibrium = gm.bargaining.baron_ferejohn(5, 0.8, rule)
        columns[rule, "paper"], columns[rule, "ours"] = printed, [getattr(equilibrium, name) for name in fields]
    return pd.DataFrame(columns, index=fields)


def describe(experiment, utility):
    """The paper's figure and a simulated experiment's, for each that the paper prints."""
    choices = experiment.choices
    fits = {priors: frechette.model(experiment, utility=utility, priors=priors).fit(n_starts=1) for priors in LOGLIKE}
    rows = {f"log-likelihood, {priors} priors": (LOGLIKE[priors], res.llf) for priors, res in fits.items()}
    rows.update({f"s.e. of {name}": (printed, fits["estimated"].bse[name]) for name, printed in ERRORS.items()})
    for label, printed in TABLE_2.items():
        rows[f"% {label}"] = printed, 100 * (choices["type"] == label).mean()
    for (rule, name), printed in LAST_FIVE.items():
        late = choices.loc[(choices["treatment"] == rule) & (choices["period"] > 10), "type"]
        rows[f"% {name}, {rule} rule, last five periods"] = printed, 100 * late.str.startswith(name).mean()
    return pd.DataFrame(rows, index=["paper", "ours"]).T


def table_design(utility, reps):
    simulate = partial(frechette.simulate, treatments=frechette.ESTIMATES, utility=utility)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.IdentificationWarning)  # a rare type that nobody proposes
        found = pd.concat(describe(simulate(seed=seed), utility) for seed in range(reps)).groupby(level=0, sort=False)
    return found.mean().assign(**{"s.d.": found["ours"].std()})


def estimate(estimator, utility, experiment):
    random = "strength" if estimator == "random" else None
    res = frechette.model(experiment, random=random, utility=utility).fit(n_starts=1)
    outcome = {"fit": res}
    for column, cov_type in COVARIANCES[estimator].items():
        own = res.get_robustcov_results(cov_type)
        outcome.update({f"{column} {name}": own.test_equality(equal) for name, equal in HYPOTHESES.items()})
    return outcome


def table_8(estimator, utility, options):
    rows = {}
    for i, (error, treatments) in enumerate(DESIGNS.items()):
        study = gm.monte_carlo(
            partial(frechette.simulate, treatments=treatments, utility=utility),
            partial(estimate, estimator, utility),
            options.reps,
            n_jobs=options.n_jobs,
            folder=options.folder and options.folder / f"table8-{estimator}-{i + 1}-pie{options.pie:g}",
            progress=not options.quick,
        )
        rates = study.rejection_rates()
        for column in COVARIANCES[estimator]:
            for j, name in enumerate(HYPOTHESES):
                rate, se, n = rates.loc[f"{column} {name}", ["rate", "rate_se", "n"]]
                ours = rate if error == "type I" else 1 - rate
                rows[column, error, name] = (TABLE_8[column][2 * i + j], ours, se, int(n), study.n_failed)
    columns = ["paper", "ours", "MC s.e.", "with a p-value", "not converged"]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows), columns).loc[list(COVARIANCES[estimator])]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", choices=["1", "design", "8"], help="default: all")
    parser.add_argument("--estimator", choices=list(COVARIANCES), help="default: both")
    parser.add_argument("--reps", type=int, help="default: 1000, as in the paper; 30 for the design")
    parser.add_argument("--pie", type=float, default=frechette.PIE, help="a type's utility is its own share times this")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="save replications here, and resume from it")
    parser.add_argument("--quick", action="store_true", help="one replication, to see that it runs")
    options = parser.parse_args()
    utility = {label: options.pie * offer[0] for label, offer in frechette.OFFERS.items()}
    if options.table in (None, "1"):
        print(f"Table 1: five members, discount factor 0.8\n{table_1().round(3)}")
    if options.table in (None, "design"):
        reps = options.reps or (1 if options.quick else 30)
        print(f"\nThe paper's data, and the mean of {reps} experiments simulated at its estimates")
        print(table_design(utility, reps).round(3).to_string())
    if options.table in (None, "8"):
        options.reps = options.reps or (1 if options.quick else 1000)
        for estimator in [options.estimator] if options.estimator else COVARIANCES:
            print(f"\nTable 8, {estimator} estimator: error rates in {options.reps} simulated experiments")
            print(table_8(estimator, utility, options).round(3).to_string())


if __name__ == "__main__":
    main()
