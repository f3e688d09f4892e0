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

import pandas as pd
from scipy import special

import gamemetrics as gm

PANEL = {"subject": "subject", "period": "period"}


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


DESIGNS = {
    "ewa": Design(simulate_ewa, build_ewa, "phi", 0.8, 0.6),
}


def wald(parameter, cov_type, groups, res):
    options = {} if groups is None else {"groups": groups}
    return res.get_robustcov_results(cov_type, **options).test_equality(parameter)


def by_refit(parameter, options, res):
    return res.test_equality(parameter, **options)


def fit(build, data):
    return build(data).fit(n_starts=1)


def tests_of(design, slow):
    name = design.parameter
    tests = {"unadjusted": partial(wald, name, "nonrobust", None), "lr": partial(by_refit, name, {"method": "lr"})}
    for cov_type in ("cluster", "jackknife"):
        for groups in filter(None, ["subject", design.groups]):
            tests[f"{cov_type} by {groups}"] = partial(wald, name, cov_type, groups)
    if slow:
        groups = design.groups or "subject"
        tests["permutation"] = partial(by_refit, name, {"method": "permutation", "groups": groups, "reps": 99})
        tests["bootstrap lr"] = partial(by_refit, name, {"method": "bootstrap", "reps": 39})
    return tests


def study(label, args):
    design, columns = DESIGNS[label], {}
    for name, value in (("size", design.null), ("power", design.alternative)):
        folder = None if args.folder is None else args.folder / f"{label}-{name}{'-slow' * args.slow}"
        results = gm.monte_carlo(
            partial(design.simulate, value),
            partial(fit, design.build),
            args.reps,
            tests=tests_of(design, args.slow),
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
    parser.add_argument("--slow", action="store_true", help="add the permutation and bootstrap tests")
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
