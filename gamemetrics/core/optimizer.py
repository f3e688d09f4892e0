"""Bounded quasi-Newton search from several starts, finished and verified by Newton steps."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize

from gamemetrics.core.curvature import Curvature
from gamemetrics.core.objective import Objective, differentiate
from gamemetrics.core.region import Region
from gamemetrics.core.typing import Array

# statsmodels' names, and the SciPy method that does the same job within bounds.
METHODS = {
    "bfgs": "SLSQP",
    "lbfgs": "L-BFGS-B",
    "newton": None,
    "nm": "Nelder-Mead",
    "powell": "Powell",
    "cg": "L-BFGS-B",
    "ncg": "TNC",
    "minimize": "SLSQP",
}
SAME_VALUE = 1e-3
# Squared lengths of the Newton step, in standard errors.
_EXACT, _CLOSE_ENOUGH = 1e-10, 1e-5
_NEWTON_STEPS = 40
# A probe stops short of the origin, where a flat ray such as a ratio of two weights would end.
_BACK = 0.99


@dataclass
class Estimate:
    """A maximum and the evidence that it is one. ``curvature`` is None after a derivative-free search."""

    params: Array
    value: float
    converged: bool
    message: str
    iterations: int = 0
    curvature: Curvature | None = None
    at_bound: list[str] = field(default_factory=list)
    diverging: list[str] = field(default_factory=list)
    start_values: list[float] = field(default_factory=list)

    @property
    def n_best(self) -> int:
        """How many starts reached the best value."""
        return max(1, sum(value > self.value - SAME_VALUE for value in self.start_values))

    def with_diverging(self, names: list[str]) -> "Estimate":
        """This estimate, marked as having no finite maximum in ``names`` if there are any."""
        if not names:
            return self
        message = f"not converged: there is no finite maximum in {', '.join(names)}"
        return replace(self, converged=False, message=message, diverging=names)

    def print_progress(self) -> None:
        """What ``disp`` shows."""
        for i, value in enumerate(self.start_values):
            print(f"Start {i + 1}: objective {value:.6f}")
        print(f"{self.message[0].upper()}{self.message[1:]} after {self.iterations} iterations.")


@dataclass(frozen=True)
class Search:
    """The user's choices for the optimiser."""

    method: str = "bfgs"
    maxiter: int = 1000
    n_jobs: int | None = 1
    disp: bool = False
    callback: Callable[[Array], Any] | None = None


@contextmanager
def allowing_rounding() -> Iterator[None]:
    """SciPy warns when SLSQP passes a bound by a rounding error, which the search projects away in any case."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
        yield


@allowing_rounding()
def climb(objective: Objective, start: Array, search: Search) -> tuple[Array, float, int]:
    """One run of SciPy's optimiser: the best point seen, its value and the iterations used."""
    region, method = objective.model.parameters.region, METHODS[search.method]
    objective = objective.tuned(start)
    best: list[Any] = [start, objective.value(start)]
    if method is None or search.maxiter == 0 or not len(start) or not np.isfinite(best[1]):
        return start, best[1], 0
    # In these units the curvature is near 1, which is what quasi-Newton methods assume at first.
    scale, size = region.scale, max(objective.model.nobs / 10, 1.0)
    uses_gradient = method not in ("Nelder-Mead", "Powell")
    worst = -best[1] / size + 10 * (1 + abs(best[1]) / size)

    def loss(x: Array) -> Any:
        params = region.project(x * scale)
        if uses_gradient:
            value, gradient = objective.value_and_gradient(params)
        else:
            value, gradient = objective.value(params), np.zeros(len(x))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A finite value sends the line search back, where an infinite one would end it.
            value, gradient = -worst * size, np.zeros(len(x))
        elif value > best[1]:
            best[:] = params, value
        outside = x - params / scale
        penalised = -value / size + outside @ outside
        return (penalised, -gradient * scale / size + 2 * outside) if uses_gradient else penalised

    constraints: Any = ()
    if region.labels and uses_gradient:
        method, rows = "SLSQP", region.matrix * scale
        constraints = {"type": "ineq", "fun": lambda x: region.limit - rows @ x, "jac": lambda x: -rows}
    options: dict[str, Any] = {"maxfun" if method == "TNC" else "maxiter": search.maxiter}
    if method == "SLSQP":
        options["ftol"] = 1e-10 / size
    elif method == "L-BFGS-B":
        options.update(ftol=1e-14, gtol=1e-6 / size, maxcor=30)
    callback = search.callback
    outcome = optimize.minimize(
        loss,
        start / scale,
        jac=uses_gradient or None,
        method=method,
        bounds=optimize.Bounds(region.lower / scale, region.upper / scale),
        constraints=constraints,
        options=options,
        callback=None if callback is None else lambda x: callback(x * scale),
    )
    return best[0], best[1], int(outcome.get("nit", 0))


def maximize(objective: Objective, starts: Sequence[Array], search: Search) -> Estimate:
    """Climb from every start, then finish and verify the best."""
    if search.n_jobs == 1 or len(starts) == 1:
        runs = [climb(objective, start, search) for start in starts]
    else:
        from joblib import Parallel, delayed

        pool = Parallel(n_jobs=search.n_jobs, require="sharedmem")
        # Threads share the warning filters, so the outer block is the one that restores them.
        with allowing_rounding():
            runs = pool(delayed(climb)(objective, start, search) for start in starts)
    # Runs used nodes chosen for their own starts, so they are compared on fresh ones.
    values = [objective.value(run[0]) for run in runs] if len(runs) > 1 else [runs[0][1]]
    if not np.isfinite(values).any():
        raise ValueError(
            "The likelihood is zero or undefined at every starting value. Check the values in fixed and "
            "bounds, or pass other start_params."
        )
    # Among starts that tie, the first wins, so that rounding cannot change the answer.
    winner = next(i for i, value in enumerate(values) if value >= max(values) - 1e-6)
    params, _, used = runs[winner]
    if search.maxiter:
        params = objective.model._canonical(params)
    estimate = _finish(objective, params, search.maxiter - used)
    estimate.iterations += used
    values[winner] = estimate.value
    estimate.start_values = values
    if search.disp:
        estimate.print_progress()
    return estimate


def measure(objective: Objective, params: Array, region: Region) -> Curvature:
    """The curvature at ``params`` on the directions that are free there."""
    basis = region.free_directions(params)
    return Curvature(basis, -basis.T @ differentiate(objective.gradient, params, basis, region))


def _finish(objective: Objective, params: Array, budget: int) -> Estimate:
    """Newton steps on the free directions until the conditions for a maximum hold."""
    whole, steps = objective.model.parameters.region, 0
    budget = min(budget, _NEWTON_STEPS)
    if budget > 0:
        params = _try_bounds(objective.tuned(params), params, whole)
    while True:
        local, region = objective.tuned(params), whole.around(params)
        value, gradient = local.value_and_gradient(params)
        curvature = measure(local, params, region)
        if not np.isfinite(gradient).all():
            problem = "the score is not finite"
            break
        newton = curvature.inverse(damped=True) @ gradient
        distance = float(gradient @ newton)
        better = _line_search(local, params, value, newton, region) if distance > _EXACT else None
        if better is None and not curvature.concave:
            for direction in (curvature.ascent, -curvature.ascent):
                better = _line_search(local, params, value + 1e-8, direction, region) if better is None else better
        released = None
        if better is None or distance < _CLOSE_ENOUGH:
            released = _leave_bound(local, params, value, gradient, region, curvature)
            better = better if released is None else released
        if better is None or steps >= budget:
            problem = ""
            if distance > _CLOSE_ENOUGH or released is not None:
                problem = "the gradient is not zero"
            elif not curvature.concave:
                problem = "the Hessian is not negative definite"
            elif distance <= _EXACT and steps < budget and region.room(params, newton) > 2:
                params = params + newton
            break
        params, steps = _try_bounds(local, better, whole), steps + 1
        if steps % 8 == 0 or released is not None:
            # Newton alone is slow on a curved ridge, and where several bounds must be left.
            params = whole.snap(climb(objective, params, Search(maxiter=200))[0])

    names = objective.model.parameters.names
    runaway = np.zeros(len(names), dtype=bool)
    runaway[_diverging(local, params, value, region, curvature)] = True
    # On a curved ridge no straight probe stays level, but the search has run far along it.
    far = (np.abs(params) > 1000 * whole.scale) & np.isinf(np.where(params > 0, whole.upper, whole.lower))
    vague = np.diag(curvature.inverse(damped=True)) > params**2
    runaway |= far & (vague | bool(problem or curvature.unidentified.any()))
    active = [region.labels[i - len(names)] for i in region.normals(params)[1] if i >= len(names)]
    at_bound = list(dict.fromkeys([names[j] for j in np.flatnonzero(curvature.pinned)] + active))
    message = f"not converged: {problem}" if problem else "converged"
    estimate = Estimate(params, objective.value(params), not problem, message, steps, curvature, at_bound)
    return estimate.with_diverging([names[j] for j in np.flatnonzero(runaway)])


def _line_search(objective: Objective, params: Array, value: float, step: Array, region: Region) -> Array | None:
    longest = float(np.max(np.abs(step) / region.scale, initial=0))
    length = min(1.0, region.room(params, step), 5 / longest if longest else 0)
    for _ in range(14 if length > 0 else 0):
        trial = region.snap(params + length * step)
        if objective.value(trial) > value:
            return trial
        length /= 3
    return None


def _try_bounds(objective: Objective, params: Array, region: Region) -> Array:
    """Put parameters that stopped just short of a bound on it, if that costs nothing."""
    params = region.snap(params)
    moves = []
    for bound in (region.lower, region.upper):
        for j in np.flatnonzero((params != bound) & (np.abs(params - bound) < 1e-3 * region.scale)):
            moves.append((j, bound[j]))
    value = objective.value(params) if moves else 0.0
    for j, bound in moves:
        trial = params.copy()
        trial[j] = bound
        trial = region.project(trial)
        if (reached := objective.value(trial)) >= value - 1e-13 * abs(value):
            params, value = trial, reached
    return params


def _leave_bound(
    objective: Objective, params: Array, value: float, gradient: Array, region: Region, curvature: Curvature
) -> Array | None:
    """A better point off an active bound, if there is one."""
    normals, _ = region.normals(params)
    if not len(normals):
        return None
    slope = region.projected_gradient(params, gradient)
    free = curvature.basis / region.scale[:, None]
    slope -= free @ (free.T @ slope)
    if np.linalg.norm(slope) > 1e-5:
        step = 0.1 * slope / np.linalg.norm(slope) * region.scale
        step[np.abs(step) < 1e-10 * region.scale] = 0
        if (better := _line_search(objective, params, value + 1e-9, step, region)) is not None:
            return better
    # A standard deviation has slope zero at zero, even when the maximum lies inside.
    for normal in normals[np.abs(normals @ (gradient * region.scale)) < 1e-5]:
        trial = region.project(params - 0.02 * normal * region.scale)
        if objective.value(trial) > value + 1e-7:
            return trial
    return None


def _diverging(objective: Objective, params: Array, value: float, region: Region, curvature: Curvature) -> list[int]:
    """Parameters that can grow without limit at no loss, though moving them back does lose."""
    covariance = curvature.inverse(damped=True)
    variance = np.diag(covariance)
    open_ended = np.where(params > 0, np.isinf(region.upper), np.isinf(region.lower)) & (params != 0)
    suspects = open_ended & (variance > region.scale**2)

    def loss(step: Array) -> float:
        return value - objective.value(region.project(params + step))

    noise = 1e-9 + 1e-12 * abs(value)
    found = []
    for j in np.flatnonzero(suspects):
        # The others follow as they would on the profile likelihood, or not at all.
        for path in (covariance[:, j] / variance[j], np.eye(len(params))[j]):
            reach = np.sign(params[j]) * min(np.sqrt(variance[j]), 3 * region.scale[j])
            if loss(reach * path) <= 0.005 * reach**2 / variance[j] + noise and loss(-_BACK * params[j] * path) > 1e-4:
                found.append(int(j))
                break
    outward = np.where(suspects, params, 0)
    if not found and suspects.sum() > 1 and loss(outward) <= noise and loss(-_BACK * outward) > 1e-4:
        found = np.flatnonzero(suspects).tolist()
    return found
