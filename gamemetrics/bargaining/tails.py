"""Sparing the kernel the nodes at which a random strength is nearly s0, or nearly infinite.

In the lower tail the terms and scores are analytic in the extra strength, in the upper one in its inverse, and they
hardly move. A few Chebyshev points then stand for all of a tail's nodes, however fine the grid is. The error is far
below that of the probit's own quadrature.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from gamemetrics.bargaining.states import LAMBDA, STRENGTH
from gamemetrics.core.typing import Array

_POINTS = chebyshev.chebpts1(8)
_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))
# Within a tail a belief moves by at most the first, and an expected utility over lambda by at most the second.
_BELIEF_MOVE, _INDEX_MOVE = 0.1, 0.5


def tails(theta: Array, extra: Array, utility: Array, evidence: float) -> tuple[Array, Array]:
    """The columns of ``extra`` in the lower and the upper tail; none where interpolating would save nothing.

    ``evidence`` is the most that the votes on a type weigh, in units of initial strength.
    """
    move = np.minimum(_BELIEF_MOVE, _INDEX_MOVE * theta[:, [LAMBDA]] / np.abs(utility).max())
    s0 = theta[:, [STRENGTH]]
    lower, upper = (np.flatnonzero(own.all(axis=0)) for own in (extra < move * s0, extra * move > s0 + evidence))
    return lower if len(lower) > len(_POINTS) else lower[:0], upper if len(upper) > len(_POINTS) else upper[:0]


def interpolated(
    criterion: Callable[[Array], tuple[Array, Array]], extra: Array, ends: tuple[Array, Array], profile: Array
) -> tuple[Array, Array]:
    """``criterion(extra)``, with the columns in ``ends`` interpolated. ``profile`` is each history's row of extra."""
    middle = np.delete(np.arange(extra.shape[1]), np.concatenate(ends))
    support, parts = [extra[:, middle]], []
    for columns, power in zip(ends, (1, -1), strict=True):
        if len(columns):
            x = extra[:, columns] ** power
            edge = x.max(axis=1, keepdims=True)
            support.append((edge * (_POINTS + 1) / 2) ** power)
            parts.append((columns, power, chebyshev.chebvander(2 * x / edge - 1, len(_POINTS) - 1) @ _COEFFICIENTS))
    found, slopes = criterion(np.ascontiguousarray(np.hstack(support)))
    terms = np.empty((len(found), extra.shape[1]))
    terms[:, middle] = found[:, : len(middle)]
    scores = slopes
    if slopes is not None:
        scores = np.empty((*terms.shape, slopes.shape[2]))
        scores[:, middle] = slopes[:, : len(middle)]
    for k, (columns, power, basis) in enumerate(parts):
        own, weights = slice(len(middle) + k * len(_POINTS), len(middle) + (k + 1) * len(_POINTS)), basis[profile]
        terms[:, columns] = (weights @ found[:, own, None])[:, :, 0]
        if slopes is None:
            continue
        # The score of mu_s is that of the strength times the extra, which up here would magnify any error.
        if power < 0:
            slopes[:, own, STRENGTH] *= support[k + 1][profile] ** 2
        scores[:, columns] = weights @ slopes[:, own]
        if power < 0:
            scores[:, columns, STRENGTH] /= extra[:, columns][profile] ** 2
    return terms, scores
