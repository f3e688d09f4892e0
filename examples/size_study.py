"""How often each test of "no treatment effect" rejects, when that is true (size) and false (power).

python examples/size_study.py --reps 1000 --n-jobs 2 --folder size_study [design ...]

All data are simulated. docs/inference.md holds the results.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import gamemetrics as gm
from gamemetrics.bargaining import frechette

PANEL = {"subject": "subject", "period": "period"}
STATES = gm.hmm.states_from_game(gm.games.pursue_evade(), "row")


@dataclass
class Design:
    """``simulate(value, seed)`` gives ``parameter`` that value in the second treatment, and ``null`` in the first."""

    simulate: Callable
    build: Callable
    parameter: str
    null: float
    alternative: float
    groups: str | None = "group"


def simulate_ewa(phi, seed):
    def around(center):
        return lambda rng, n: special.expit(special.logit(center) + 0.7 * rng.standard_normal(n))

    params = {"phi": around(0.8), "delta": around(0.5), "lambda": 0.8, "sigma_lambda": 0.7, "rho": 0}
    arms = {"a": {}, "b": {"phi": around(phi)}}
    design = {"n_pairs": 4, "n_periods": 40, "n_groups": 4, "matching": "random"}
    return gm.ewa.simulate(gm.games.pursue_evade(), params, treatments=arms, seed=seed, **design)


def build_ewa(data):
    play = {"game": gm.games.pursue_evade(), "role": "role", "pair": "pair"}
    return gm.EWALearning.from_formula("action ~ C(treatment)", data, **PANEL, **play, fixed={"rho": 0, "n0": 1})


def simulate_bargaining(varying, delta, seed):
    return frechette.simulate(varying_strength=varying, treatments={"open": {"delta": delta}}, seed=seed)


def simulate_hmm(leaving, seed):
    """The row player of Table 4, whose chances to switch are multiplied by ``leaving``.

    Each subject's rows are Dirichlet around those, with weights that sum to 20.
    """
    published = gm.datasets.load_shachat_estimates().query("game == 'pursue_evade' and role == 'row' and table == 'P'")
    matrix = published.pivot(index="origin", columns="state", values="mean").loc[list(STATES), list(STATES)].to_numpy()

    def around(factor):
        moves = matrix * (1 - np.eye(len(matrix))) / matrix.sum(axis=1, keepdims=True) * factor
        moves += np.diag(1 - moves.sum(axis=1))
        return lambda rng, n: np.stack([rng.dirichlet(20 * row, n) for row in moves], axis=1)

    return gm.hmm.simulate(STATES, {}, treatments={"a": {"P": around(1)}, "b": {"P": around(leaving)}}, seed=seed)


def build_hmm(data):
    return gm.HMMStrategy.from_formula("action ~ C(treatment)", data, **PANEL, states=STATES)


def simulate_peer(peer_lag, seed):
    """The paper's values, but groups differ in their level and in their peer effect."""

    def around(center):
        return lambda rng, n: np.repeat(rng.normal(center, 0.3, n // 4), 4)

    params = {**gm.peer.PAPER_PARAMS, "Intercept": around(0)}
    arms = {"a": {"peer_lag": around(0.4)}, "b": {"peer_lag": around(peer_lag)}}
    return gm.peer.simulate(params, n_groups=10, n_periods=20, treatments=arms, seed=seed)


def build_peer(data):
    options = {"group": "group", "vary": {"peer_lag": "C(treatment)"}, "integration": "quadrature"}
    return gm.PeerProbitGHK.from_formula("y ~ lag(x)", data, **PANEL, **options)


DESIGNS = {
    "bargaining-alike": Design(partial(simulate_bargaining, False), frechette.model, "delta", 0.2145, 0.5),
    "bargaining-varying": Design(partial(simulate_bargaining, True), frechette.model, "delta", 0.2145, 0.5),
    "ewa": Design(simulate_ewa, build_ewa, "phi", 0.8, 0.6),
    "hmm": Design(simulate_hmm, build_hmm, "P", 1, 0.25, groups=None),
    "peer": Design(simulate_peer, build_peer, "peer_lag", 0.4, 1.2),
}


def wald(parameter, cov_type, options, res):
    return res.get_robustcov_results(cov_type, **options).test_equality(parameter)


def by_refit(parameter, options, res):
    return res.test_equality(parameter, **options)


def fit(build, data):
    return build(data).fit(n_starts=1)


def tests_of(design, chosen):
    name, coarsest = design.parameter, design.groups or "subject"
    tests = {"unadjusted": partial(wald, name, "nonrobust", {}), "lr": partial(by_refit, name, {"method": "lr"})}
    for cov_type in ("cluster", "jackknife"):
        for groups in filter(None, ["subject", design.groups]):
            tests[f"{cov_type} by {groups}"] = partial(wald, name, cov_type, {"groups": groups})
    slow = {
        "refit": partial(wald, name, "jackknife", {"groups": coarsest, "refit": True}),
        "permutation": partial(by_refit, name, {"method": "permutation", "groups": coarsest, "reps": 99}),
        "bootstrap": partial(by_refit, name, {"method": "bootstrap", "reps": 19}),
    }
    return tests if chosen is None else {chosen: slow[chosen]}


def study(label, args):
    design, columns = DESIGNS[label], {}
    for name, value in (("size", design.null), ("power", design.alternative)):
        folder = None if args.folder is None else args.folder / f"{label}-{name}-{args.test or 'quick'}"
        results = gm.monte_carlo(
            partial(design.simulate, value),
            partial(fit, design.build),
            args.reps,
            tests=tests_of(design, args.test),
            n_jobs=args.n_jobs,
            folder=folder,
        )
        rates = results.rejection_rates()
        columns.update({name: 100 * rates["rate"], f"{name} s.e.": 100 * rates["rate_se"]})
        columns[f"{name}: no p-value"] = rates["unavailable"]
        print(f"{label}, {name}: {results.n_failed} of {args.reps} fits did not converge; their tests count too.")
    return pd.DataFrame(columns)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", metavar="design", help=f"any of {', '.join(DESIGNS)}; by default all")
    parser.add_argument("--reps", type=int, default=2, help="replications; the default only shows that it runs")
    parser.add_argument("--test", choices=["refit", "permutation", "bootstrap"], help="one of the costly tests instead")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="save replications here, and resume from them")
    args = parser.parse_args()
    if unknown := set(args.designs) - set(DESIGNS):
        parser.error(f"there is no design {sorted(unknown)}")
    warnings.simplefilter("ignore", gm.ConvergenceWarning)
    for label in args.designs or DESIGNS:
        print(study(label, args).round(1).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
