"""Each level's logit response to the levels below it, with derivatives carried upwards."""

from libc.math cimport exp, log
from libc.string cimport memset

from gamemetrics.games._kernel cimport Expectation

import numpy as np


def play(Expectation game not None, const double[:, ::1] tables, const double[::1] level0, const double[:] precision,
         const double[:, :, ::1] shares, bint mixes, double[:, :, :, ::1] out):
    """Fill the zeros ``out`` (case x level x part x strategy) with log probabilities, and then their derivatives.

    The first derivative is in the precision. ``shares`` (case x level x part) holds the levels' shares and their
    derivatives in the same way. A level believes in all lower ones if it ``mixes``, and else in the next one down.
    """
    cdef Py_ssize_t n = game.n, width = game.width, n_levels = out.shape[1], parts = out.shape[2]
    cdef Py_ssize_t c, k, b, d, j, first, size
    if (tables.shape[0], tables.shape[1], level0.shape[0]) != (game.n_blocks, game.n_cells, n) or out.shape[3] < n:
        raise ValueError("The tables and level 0 do not fit the game.")
    if (shares.shape[1], shares.shape[2]) != (n_levels, parts) or not len(shares) == len(out) == len(precision):
        raise ValueError("The shares do not fit the cases, levels and parts.")
    cdef double[::1] space = np.empty(parts * (3 * n + width + 1) + game.room)
    cdef double* p = &space[0]
    cdef double* belief = p + parts * n
    # Sums over the levels so far of share times play, and of the shares.
    cdef double* mass = belief + parts * n
    cdef double* below = mass + parts * n
    cdef double* u = below + parts
    cdef double top, total
    with nogil:
        for c in range(out.shape[0]):
            memset(p, 0, parts * (3 * n + 1) * sizeof(double))
            for j in range(n):
                p[j], out[c, 0, 0, j] = level0[j], log(level0[j])
            for k in range(1, n_levels):
                for d in range(parts):
                    below[d] += shares[c, k - 1, d]
                    for j in range(n):
                        mass[d * n + j] += shares[c, k - 1, 0] * p[d * n + j] + (shares[c, k - 1, d] * p[j] if d else 0)
                        # A level with nobody below it believes in the next one down.
                        if mixes and k > 1 and below[0] > 1e-100:
                            belief[d * n + j] = (mass[d * n + j] - (belief[j] * below[d] if d else 0)) / below[0]
                        else:
                            belief[d * n + j] = p[d * n + j]
                for b in range(game.n_blocks):
                    first, size = game.edges[b], game.edges[b + 1] - game.edges[b]
                    game.along(&tables[b, 0], b, belief, parts - 1, u, u + parts * width)
                    top, total = u[0], 0
                    for j in range(size):
                        top = max(top, u[j])
                    for j in range(size):
                        u[j] -= top
                        # Nothing below this moves a belief, and subnormal numbers are slow.
                        p[first + j] = exp(precision[c] * u[j]) if precision[c] * u[j] > -200 else 0
                        total += p[first + j]
                    top = log(total)
                    for j in range(size):
                        p[first + j] /= total
                        out[c, k, 0, first + j] = precision[c] * u[j] - top
                    for d in range(1, parts):
                        total = 0
                        for j in range(size):
                            u[d * width + j] = precision[c] * u[d * width + j] + (u[j] if d == 1 else 0)
                            total += p[first + j] * u[d * width + j]
                        for j in range(size):
                            out[c, k, d, first + j] = u[d * width + j] - total
                            p[d * n + first + j] = p[first + j] * out[c, k, d, first + j]
