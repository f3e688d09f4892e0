"""Linear restrictions: parsing them, and their t and Wald tests."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from gamemetrics.core.exceptions import InferenceWarning, listing, suggest, warn
from gamemetrics.core.inference.covariance import Covariance
from gamemetrics.core.parameters.declarations import select, unknown_parameter
from gamemetrics.core.parameters.mapping import Slot
from gamemetrics.core.typing import Array


def parse(hypothesis: Any, names: list[str], fixed: dict[str, Any]) -> tuple[Array, Array]:
    """R and q of R @ params = q, from text, a matrix, a pair or a dict."""
    if isinstance(hypothesis, pd.DataFrame | pd.Series):
        frame = hypothesis.to_frame().T if isinstance(hypothesis, pd.Series) else hypothesis
        if set(frame.columns) <= set(names):
            hypothesis = frame.reindex(columns=names, fill_value=0).to_numpy()
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and not isinstance(hypothesis[0], str):
        matrix = np.atleast_2d(np.asarray(hypothesis[0], dtype=float))
        hypothesis = (matrix, np.broadcast_to(np.ravel(hypothesis[1]), len(matrix)))
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        origin = getattr(error, "origin", None)
        if origin is None:
            raise ValueError(
                f"The restriction cannot be read ({error}). It needs one column for each of {listing(names, 40)}."
            ) from error
        # patsy points at the unknown character; the name starts earlier if a known name is its prefix.
        start = max(origin.code.rfind(sign, 0, origin.start) for sign in "=+*, ") + 1
        word = origin.code[start:].split("=")[0].strip()
        held = next((name for name in fixed if word.startswith(name)), None)
        hint = f"{held} is fixed, so it cannot be tested." if held else suggest(word, names)
        raise ValueError(f"The restriction {origin.code!r} cannot be read at {word!r}. {hint}") from error
    return constraint.coefs, constraint.constants.ravel()


def touches_unavailable(matrix: Array, covariance: Covariance, names: list[str]) -> Array:
    """Which rows involve a parameter without a standard error; warns if any does."""
    involved = (matrix != 0) & covariance.unavailable
    if involved.any():
        warn(
            f"There is no Wald test for {', '.join(np.array(names)[involved.any(axis=0)])}: no standard error "
            "exists (summary() says why), so the result is NaN. For a parameter on its bound use "
            "compare_lr_test, or test_equality with method='permutation' or 'lr'.",
            InferenceWarning,
        )
    return involved.any(axis=1)


def t_test(
    params: Array, covariance: Covariance, matrix: Array, target: Array, names: list[str], df: float | None
) -> ContrastResults:
    """Each row by itself, against t(df), or the normal if ``df`` is None."""
    effect = matrix @ params
    variance = np.einsum("ij,jk,ik->i", matrix, covariance.matrix, matrix)
    # A contrast that an active constraint pins has no variance but for rounding.
    pinned = variance <= 1e-12 * matrix**2 @ np.diag(covariance.matrix)
    sd = np.sqrt(np.where(touches_unavailable(matrix, covariance, names) | pinned, np.nan, variance))
    statistic = (effect - target) / sd
    if df is not None:
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")


def wald_statistic(
    params: Array, covariance: Covariance, matrix: Array, target: Array, names: list[str]
) -> tuple[float, int]:
    """The chi-square statistic and its degrees of freedom. Redundant rows count once."""
    _, triangle, order = linalg.qr((matrix / np.abs(matrix).max(axis=1, keepdims=True)).T, pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 1e-10).sum())
    if not np.allclose(matrix @ np.linalg.lstsq(matrix, target, rcond=None)[0], target):
        raise ValueError("The restrictions contradict each other. Remove one.")
    matrix, target = matrix[order[:rank]], target[order[:rank]]
    if covariance.n_clusters is not None and rank > covariance.n_clusters - 1:
        raise ValueError(
            f"{rank} restrictions cannot be tested with {covariance.n_clusters} clusters, whose covariance has "
            f"rank {covariance.n_clusters - 1} at most. Test fewer restrictions, or use finer clusters."
        )
    if touches_unavailable(matrix, covariance, names).any():
        return np.nan, rank
    size = np.sqrt(matrix**2 @ np.diag(covariance.matrix))
    middle = matrix @ covariance.matrix @ matrix.T / np.outer(size, size)
    if np.linalg.eigvalsh(middle).min() < 1e-10:
        raise ValueError(
            f"The covariance of these {rank} restrictions is singular: too few clusters lie behind them, or "
            "their sum is on a bound. Test fewer restrictions, or use finer clusters."
        )
    gap = (matrix @ params - target) / size
    return float(gap @ np.linalg.solve(middle, gap)), rank


def varying(slots: list[Slot], names: Any) -> list[str]:
    """The structural parameters that ``names`` means in an equality test; by default all that vary."""
    counts = Counter(slot.parameter for slot in slots)
    if names is None:
        names = [name for name, count in counts.items() if count > 1]
    chosen = []
    for key in [names] if isinstance(names, str) else names:
        members = select(key, list(counts))
        if not members:
            raise unknown_parameter(key, counts, "test_equality")
        members = [name for name in members if counts[name] > 1]
        if not members:
            raise ValueError(
                f"{key} has one value for everyone, so there is nothing to compare. Put the treatment on the "
                f"formula's right side and {key!r} in vary."
            )
        chosen += members
    if not chosen:
        raise ValueError("No parameter differs between subjects. Put the treatment on the formula's right side.")
    return list(dict.fromkeys(chosen))


def equality(all_slots: list[Slot], names: list[str]) -> tuple[Array, Array]:
    """R and q saying that each of the structural parameters ``names`` is the same for everyone."""
    free = [slot.name for slot in all_slots if slot.value is None]
    unit = dict(zip(free, np.eye(len(free)), strict=True))
    zero, rows, target = np.zeros(len(unit)), [], []
    for name in names:
        first, *others = slots = [slot for slot in all_slots if slot.parameter == name]
        if first.term is None:
            rows += [unit.get(slot.name, zero) - unit.get(first.name, zero) for slot in others]
            target += [(first.value or 0.0) - (slot.value or 0.0) for slot in others]
            continue
        slopes = [slot for slot in slots if slot.term not in ("Intercept", "const")]
        if len(slopes) == len(slots):
            raise ValueError(f"The formula for {name} has no intercept. Add one to test that {name} is constant.")
        rows += [unit.get(slot.name, zero) for slot in slopes]
        target += [-(slot.value or 0.0) for slot in slopes]
    matrix, values = np.array(rows), np.array(target)
    live = matrix.any(axis=1)
    if values[~live].any() or not live.any():
        raise ValueError(f"fixed already decides whether {listing(names)} is equal across cells. Free a cell.")
    return matrix[live], values[live]
