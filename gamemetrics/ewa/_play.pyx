"""Simulated EWA play, in the reduced parameters of _kernel.pyx."""

from libc.math cimport exp, fabs, isnan

from gamemetrics.numerics.vecmath cimport gm_exp_array

import numpy as np

# Payoffs this close, relative to their size, differ only by rounding.
TIE = 1e-9
cdef double tie = TIE

cdef enum:
    PHI = 0
    RHO = 1
    N0 = 2
    LAMBDA = 3
    FIRST = 5


cdef inline void softmax(const double* logits, Py_ssize_t n, double* p) noexcept nogil:
    cdef Py_ssize_t j
    cdef double top = logits[0], total = 0
    for j in range(1, n):
        top = max(top, logits[j])
    for j in range(n):
        p[j] = exp(logits[j] - top)
        total += p[j]
    for j in range(n):
        p[j] /= total


cdef inline void reinforce(
    const double* theta, const double* payoffs, Py_ssize_t chosen, Py_ssize_t n, double* y, double* weight
) noexcept nogil:
    """One period passes. With chosen = -1 nothing is earned in it."""
    cdef Py_ssize_t j
    for j in range(n):
        y[j] *= theta[PHI]
        if chosen >= 0:
            y[j] += theta[LAMBDA + (j != chosen)] * payoffs[j]
    weight[0] = theta[RHO] * weight[0] + 1


cdef inline double tune(double* counts, Py_ssize_t signal, double* payoffs, Py_ssize_t chosen, Py_ssize_t n) noexcept nogil:
    """Self-tuning's phi after `signal`. Payoffs below the received one are set to 0.

    `counts` holds the number of signals so far, the sum of their squared counts, and then each one's count.
    """
    cdef Py_ssize_t j
    cdef double least = payoffs[chosen] - tie * fabs(payoffs[chosen])
    for j in range(n):
        if payoffs[j] < least:
            payoffs[j] = 0
    counts[0] += 1
    counts[1] += 2 * counts[2 + signal] + 1
    counts[2 + signal] += 1
    return 0.5 + counts[2 + signal] / counts[0] - counts[1] / (2 * counts[0] * counts[0])


def play(
    const double[:, ::1] reduced,
    const Py_ssize_t[::1] n_actions,
    const Py_ssize_t[::1] history,
    const Py_ssize_t[::1] gap,
    const Py_ssize_t[:, ::1] meetings,
    const Py_ssize_t[::1] game,
    const double[:, :, ::1] tables,
    const Py_ssize_t[:, ::1] strides,
    const double[:, ::1] payoffs,
    const double[::1] uniforms,
    const Py_ssize_t[:, :, ::1] signals=None,
    const Py_ssize_t[::1] seen=None,
):
    """A simulated choice for each row.

    ``meetings`` lists in time order the rows that meet, by role and padded with -1. Payoffs are
    ``tables[game, role]``, flattened with ``strides``; where ``game`` is -1 they are the row's own
    ``payoffs``. A row whose uniform is negative makes no choice.

    With ``signals``, which code the others' play and are laid out like ``tables``, learning is
    self-tuning. Where ``game`` is -1 the code is the row's ``seen``, or -1 for none.
    """
    cdef Py_ssize_t width = reduced.shape[1] - FIRST
    choice_out = np.full(history.shape[0], -1, dtype=np.intp)
    cdef Py_ssize_t[::1] choice = choice_out
    cdef double[:, ::1] y = np.zeros((reduced.shape[0], width))
    # Negative until the history has begun.
    cdef double[::1] weight = np.full(reduced.shape[0], -1.0)
    cdef double[::1] work = np.zeros(width), p = np.zeros(width)
    cdef bint tuned = signals is not None
    cdef Py_ssize_t n_signals = 1 + max(np.max(signals, initial=0), np.max(seen, initial=0)) if tuned else 0
    cdef double[:, ::1] counts = np.zeros((reduced.shape[0], 2 + n_signals))
    cdef Py_ssize_t m, role, row, h, n, j, g, cell, signal, _
    cdef double left, phi
    cdef bint complete, overflow = False
    with nogil:
        for m in range(meetings.shape[0]):
            g, cell, complete = game[m], 0, True
            for role in range(meetings.shape[1]):
                row = meetings[m, role]
                if row < 0:
                    break
                h = history[row]
                n = n_actions[h]
                for _ in range(gap[row]):
                    reinforce(&reduced[h, 0], &work[0], -1, n, &y[h, 0], &weight[h])
                for j in range(n):
                    work[j] = reduced[h, FIRST + j]
                    if weight[h] >= 0 and not work[j] < -1e100:
                        work[j] = y[h, j] / weight[h]
                if weight[h] < 0:
                    weight[h] = reduced[h, N0]
                    for j in range(n):
                        y[h, j] = weight[h] * work[j]
                softmax(&work[0], n, &p[0])
                overflow = overflow or isnan(p[0])
                if uniforms[row] < 0:
                    complete = False
                    continue
                j, left = 0, uniforms[row] - p[0]
                while left >= 0 and j < n - 1:
                    j += 1
                    left -= p[j]
                choice[row] = j
                if g >= 0:
                    cell += j * strides[g, role]
            for role in range(meetings.shape[1]):
                row = meetings[m, role]
                if row < 0:
                    break
                h = history[row]
                for j in range(n_actions[h] if complete else 0):
                    work[j] = payoffs[row, j] if g < 0 else tables[g, role, cell + (j - choice[row]) * strides[g, role]]
                signal = -1 if not (tuned and complete) else seen[row] if g < 0 else signals[g, role, cell]
                if signal >= 0:
                    phi = tune(&counts[h, 0], signal, &work[0], choice[row], n_actions[h])
                    weight[h] *= phi
                    for j in range(n_actions[h]):
                        y[h, j] *= phi
                reinforce(&reduced[h, 0], &work[0], choice[row] if complete else -1, n_actions[h], &y[h, 0], &weight[h])
    if overflow:
        raise ValueError("The attractions overflow during the simulation. Lower phi or lambda.")
    return choice_out


cdef void choose_all(
    const double* y, double over, Py_ssize_t n, Py_ssize_t size, const double* uniforms,
    double* work, double* choice, double* mean,
) noexcept nogil:
    """Choices of `size` players with logits `over` * y (action x player), and their mean probabilities."""
    cdef double* top = work
    cdef double* total = work + size
    cdef double* p = work + 2 * size
    cdef Py_ssize_t j, k
    cdef double share
    for k in range(size):
        top[k], total[k], choice[k] = y[k], 0, 0
    for j in range(1, n):
        for k in range(size):
            top[k] = max(top[k], y[j * size + k])
    for j in range(n):
        for k in range(size):
            p[j * size + k] = over * (y[j * size + k] - top[k])
    gm_exp_array(p, p, n * size)
    for j in range(n):
        for k in range(size):
            total[k] += p[j * size + k]
    # From here `top` is what is left of each uniform.
    for k in range(size):
        top[k], total[k] = uniforms[k], 1 / total[k]
    for j in range(n):
        share = 0
        for k in range(size):
            share += p[j * size + k] * total[k]
        mean[j] = share / size
        for k in range(size if j < n - 1 else 0):
            top[k] -= p[j * size + k] * total[k]
            choice[k] += 1.0 if top[k] >= 0 else 0.0


def mean_path(
    const double[:, ::1] reduced,
    const Py_ssize_t[::1] n_actions,
    const double[:, ::1] table,
    const Py_ssize_t[::1] strides,
    const Py_ssize_t[:, :, ::1] seating,
    const double[:, :, ::1] uniforms,
    const Py_ssize_t[:, ::1] signals=None,
):
    """Choice probabilities (role x period x action), averaged over the simulated players of one game.

    ``reduced`` has a row per role and ``uniforms`` is period x role x player. ``seating[t, role, m]``
    is the player who sits at table m in period t. With ``signals``, as in ``play``, learning is self-tuning.
    """
    cdef Py_ssize_t n_roles = reduced.shape[0], width = reduced.shape[1] - FIRST, size = uniforms.shape[2]
    result = np.zeros((n_roles, uniforms.shape[0], width))
    cdef double[:, :, ::1] mean = result
    cdef double[:, :, ::1] y = np.repeat(np.asarray(reduced)[:, FIRST:, None], size, axis=2)
    cdef double[:, ::1] choice = np.zeros((n_roles, size))
    cdef double[::1] work = np.zeros((width + 2) * size), weight = np.array(np.asarray(reduced)[:, N0])
    cdef Py_ssize_t[::1] cell = np.zeros(size, dtype=np.intp)
    cdef Py_ssize_t t, role, m, k, j, own
    cdef double decay
    # Self-tuning players each have their own N, so y holds their logits throughout.
    cdef bint tuned = signals is not None
    cdef double[:, :, ::1] counts = np.zeros((n_roles, size, 3 + np.max(signals) if tuned else 0))
    cdef double[:, ::1] experience = np.repeat(np.asarray(weight)[:, None], size, axis=1)
    with nogil:
        for t in range(uniforms.shape[0]):
            # In the first period y holds the logits themselves.
            for role in range(n_roles):
                choose_all(
                    &y[role, 0, 0], 1 / weight[role] if t and not tuned else 1, n_actions[role], size,
                    &uniforms[t, role, 0], &work[0], &choice[role, 0], &mean[role, t, 0],
                )
            for m in range(size):
                cell[m] = 0
                for role in range(n_roles):
                    cell[m] += <Py_ssize_t>choice[role, seating[t, role, m]] * strides[role]
            for role in range(n_roles if tuned else 0):
                for m in range(size):
                    k = seating[t, role, m]
                    own = <Py_ssize_t>choice[role, k]
                    for j in range(n_actions[role]):
                        work[j] = table[role, cell[m] + (j - own) * strides[role]]
                    decay = tune(&counts[role, k, 0], signals[role, cell[m]], &work[0], own, n_actions[role])
                    decay *= experience[role, k]
                    experience[role, k] = decay + 1
                    for j in range(n_actions[role]):
                        y[role, j, k] = (decay * y[role, j, k] + reduced[role, LAMBDA] * work[j]) / (decay + 1)
            for role in range(0 if tuned else n_roles):
                decay = reduced[role, PHI] * (1 if t else weight[role])
                weight[role] = reduced[role, RHO] * weight[role] + 1
                for m in range(size):
                    k = seating[t, role, m]
                    own = <Py_ssize_t>choice[role, k]
                    for j in range(n_actions[role]):
                        y[role, j, k] = decay * y[role, j, k] + (
                            reduced[role, LAMBDA + (j != own)] * table[role, cell[m] + (j - own) * strides[role]]
                        )
    return result
