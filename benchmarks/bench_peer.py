"""The peer probit on the design of Liu, Kagel and Lee with 200 subjects and 30 periods."""

import shutil
import time
import warnings

import numpy as np

import gamemetrics as gm
from benchmarks.baselines import peer as baseline_peer
from benchmarks.harness import Ratio, in_new_process, in_turns, seconds, speedup
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.peer import _kernel

PERIODS, DRAWS = 30, 100
TRUE = gm.peer.PAPER_PARAMS


def build(data, **keywords):
    columns = {"subject": "subject", "period": "period", "group": "group"}
    return gm.PeerProbitGHK.from_formula("y ~ 0 + lag(x)", data, **columns, **keywords)


def value_and_score(model, values=TRUE):
    """What the optimiser calls: from the parameters, through the index, to the log-likelihood and its score."""
    params = model.parameters.vector(values)
    objective = Objective(model).tuned(params)
    return lambda: objective.value_and_gradient(params)


def large_panel():
    """A fit's memory peaks in one evaluation or in its closing checks, so it need not iterate."""
    model = build(gm.peer.simulate(n_groups=2500, n_periods=PERIODS, seed=0), integration="ghk")
    warnings.simplefilter("ignore", gm.GameMetricsWarning)
    start = time.process_time()
    model.score(TRUE)
    once = time.process_time() - start
    model.fit(TRUE, maxiter=0)
    return once


def run():
    data = gm.peer.simulate(n_periods=PERIODS, seed=0)
    model, exact = build(data, draws=DRAWS), build(data)
    index, sign = model.chain(model.values_at(TRUE)).table[:, :2].T.reshape(2, -1, PERIODS)
    rng = np.random.default_rng(0)
    arguments = (index, sign, TRUE["sigma"], TRUE["rho"])
    draws = rng.standard_normal((len(index), DRAWS)), rng.random((PERIODS, len(index), DRAWS))

    def check(loglike):
        # With 100 draws the bias and spread of a simulated value are a few tenths of a percent.
        np.testing.assert_allclose(loglike, exact.loglike(TRUE), rtol=0.01)

    def numpy_ghk():
        return baseline_peer.numpy_ghk(*arguments, *draws)

    check(model.loglike(TRUE))
    check(numpy_ghk())
    ours, plain = in_turns(value_and_score(model), numpy_ghk, (5, 3))
    yield speedup("GHK value and score against NumPy's value, 100 draws", ours, plain, 3)
    if shutil.which("gretlcli"):
        theirs, loglike = baseline_peer.gretl_ghk(*arguments, DRAWS)
        check(loglike)
        yield speedup("GHK value and score against gretl's ghk()", ours, theirs, 8)
    else:
        yield Ratio("GHK value and score against gretl's ghk()", np.nan, detail="skipped: gretlcli is not installed")
    best = _kernel.limit_simd(2)
    for level, name in enumerate(["portable", "AVX2"][:best]):
        _kernel.limit_simd(level)
        times = in_turns(value_and_score(model), numpy_ghk, (5, 3))
        yield speedup(f"GHK against NumPy, held to the {name} version", *times, 2)
    _kernel.limit_simd(best)

    yield speedup("Quadrature value and score against NumPy's GHK value", seconds(value_and_score(exact), 30), plain)
    yield Ratio("Seconds for a default fit by quadrature", seconds(exact.fit, 3))
    yield Ratio("Seconds for a default fit by GHK", seconds(build(data, integration="ghk").fit, 1))
    persistent = {**TRUE, "rho": 0.93}
    slow, usual = (seconds(value_and_score(exact, params), 10) for params in (persistent, TRUE))
    yield Ratio("Quadrature value and score at rho = 0.93 against rho = 0.4", slow / usual)
    once, peak = in_new_process(large_panel)
    yield Ratio("Peak MB, 10,000 subjects at the default draws", peak, 1024, True, f"{once:.2f} s per value and score")
