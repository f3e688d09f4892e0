"""One-start fits at the size of Frechette's experiment, and how time and memory grow with it."""

import tracemalloc
import warnings
from functools import partial

from benchmarks.baselines.bargaining import NumPyBargaining
from benchmarks.harness import Ratio, seconds, speedup
from gamemetrics.bargaining import frechette
from gamemetrics.core.estimation.mixing import even_rule

# Few enough to keep the baseline quick. It is then less accurate than the fit that it is compared with.
EFFECT_NODES = 12


def experiment(random, n_groups=4, seed=0):
    return frechette.simulate(
        varying_strength=bool(random), treatments=frechette.ESTIMATES, n_groups=n_groups, seed=seed
    )


def fit(data, random):
    """From the tables to standard errors."""
    return frechette.model(data, random=random).fit(n_starts=1)


def against_baseline(random, label):
    data, found = experiment(random), {}
    ours = seconds(lambda: found.update(ours=fit(data, random)), 3)
    start = NumPyBargaining.unbounded(found["ours"].model.start_params, len(frechette.UTILITY))

    def baseline():
        model = NumPyBargaining(*data, frechette.UTILITY, EFFECT_NODES if random else 0)
        found["baseline"] = model.fit(start, method="bfgs", maxiter=1000, gtol=1e-4, disp=False)

    row = speedup(f"fit, 8 groups of 5, 15 periods, 9 types, {label}", ours, seconds(baseline, 1), 30)
    row.detail += f"; log-likelihood {found['ours'].llf:.2f} against {found['baseline'].llf:.2f}"
    return row


def cost(random, factor):
    """Seconds and peak bytes to build the model and compute its score, on the nodes that the paper's size needs."""
    data = experiment(random, 4 * factor)
    truth = {**frechette.MIDPOINT, **frechette.PRIORS, **(frechette.STRENGTH if random else {})}

    def score():
        model = frechette.model(data, random=random)
        kernel = partial(model._integrated, even_rule(0.1)) if random else model.evaluate
        kernel(model.values_at(truth), score=True)

    tracemalloc.start()
    score()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds(score, 2), peak


def growth(random, label):
    time, memory = cost(random, 1)
    for factor in (10, 100):
        spent, peak = cost(random, factor)
        name, limit = f"{factor} times the size, {label}", 1.25 * factor
        yield Ratio(f"time to build and score, {name}", spent / time, limit, True, f"{spent:.3g} s")
        yield Ratio(f"memory, {name}", peak / memory, limit, True, f"{peak / 2**20:.3g} MB")
    # A whole fit also depends on the sample, through its iterations and the nodes that it needs. Small samples
    # differ severalfold in both, so the unit is the mean of ten.
    small = sum(seconds(partial(fit, experiment(random, seed=seed), random), 1) for seed in range(10)) / 10
    for factor in (10, 100):
        spent = seconds(partial(fit, experiment(random, 4 * factor), random), 1)
        yield Ratio(
            f"time of a fit, {factor} times the size, {label}", spent / small, 1.25 * factor, True, f"{spent:.3g} s"
        )


def run():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for random, label in ((None, "common strength"), ("strength", "random strength")):
            yield against_baseline(random, label)
            yield from growth(random, label)
