"""The cost of the one-step jackknife, and the gain from a second worker, on the designs of the size study."""

import time
import warnings
from collections.abc import Iterator
from functools import partial

import gamemetrics as gm
from benchmarks.harness import Ratio, seconds
from examples.size_study import DESIGNS, fit


def _jackknife_cost(label: str) -> Ratio:
    design, fitting, jackknifing = DESIGNS[label], 0.0, 0.0
    for seed in range(10):
        model = design.build(design.simulate(design.null, seed))
        fitting += seconds(partial(model.fit, n_starts=1), 3)
        jackknifing += seconds(partial(model.fit(n_starts=1).get_robustcov_results, "jackknife"), 3)
    detail = f"{100 * jackknifing:.3g} ms against {100 * fitting:.3g} ms"
    return Ratio(f"jackknife over subjects in one-start fits, {label}", jackknifing / fitting, 1, True, detail)


def _study_seconds(n_jobs: int) -> float:
    design, start = DESIGNS["peer"], time.perf_counter()
    simulate, estimate = partial(design.simulate, design.null), partial(fit, design.build)
    gm.monte_carlo(simulate, estimate, 1000, n_jobs=n_jobs, progress=False)
    return time.perf_counter() - start


def run() -> Iterator[Ratio]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.GameMetricsWarning)
        yield from map(_jackknife_cost, DESIGNS)
        one, two = _study_seconds(1), _study_seconds(2)
    yield Ratio(
        "two workers against one, starting them included", one / two, 1.7, detail=f"{two:.1f} s against {one:.1f} s"
    )
