"""The EWA recursion: criterion and score, logits, and simulated play.

Everything is in reduced parameters, a row per history: phi, rho, n0, lambda, lambda * delta, and
each action's first-period logit. The state is Y = lambda * N * A, so that logits are Y / N.
"""

from libc.math cimport exp, log

import numpy as np

cdef enum:
    PHI = 0
    RHO = 1
    N0 = 2
    LAMBDA = 3
    LAMBDA_DELTA = 4
    FIRST = 5


cdef inline double softmax(const double* logits, double factor, Py_ssize_t n, double* p, double* top) noexcept nogil:
    """Fill p with choice probabilities; return the sum of exponentials below the largest logit."""
    cdef Py_ssize_t j, best = 0
    cdef double total = 0
    for j in range(1, n):
        if logits[j] > logits[best]:
            best = j
    top[0] = factor * logits[best]
    for j in range(n):
        p[j] = 1.0 if j == best else exp(factor * logits[j] - top[0])
        total += p[j]
    for j in range(n):
        p[j] *= 1 / total
    return total


cdef inline void reinforce(
    const double* theta, const double* payoffs, Py_ssize_t chosen, Py_ssize_t n, double* y, double* weight
) noexcept nogil:
    """One period passes. With chosen = -1 nothing is earned in it."""
    cdef Py_ssize_t j
    for j in range(n):
        y[j] *= theta[PHI]
        if chosen >= 0:
            y[j] += theta[LAMBDA if j == chosen else LAMBDA_DELTA] * payoffs[j]
    weight[0] = theta[RHO] * weight[0] + 1


def criterion(
    const double[:, ::1] reduced,
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] n_actions,
    const Py_ssize_t[::1] gap,
    const Py_ssize_t[::1] choice,
    const double[:, ::1] payoffs,
    const double[::1] factors,
    bint squared,
    bint score,
    bint by_row,
):
    """Terms (unit x factor) and scores (unit x factor x reduced parameter), a unit being a history or a row.

    Each factor multiplies all logits. The last score is with respect to the factor's logarithm.
    ``squared`` replaces the log probability by minus half the squared distance to the choice.
    """
    cdef Py_ssize_t width = payoffs.shape[1], n_factors = factors.shape[0]
    cdef Py_ssize_t n_units = choice.shape[0] if by_row else reduced.shape[0]
    terms_out = np.zeros((n_units, n_factors))
    scores_out = np.zeros((n_units if score else 0, n_factors, FIRST + width + 1))
    cdef double[:, ::1] terms = terms_out
    cdef double[:, :, ::1] scores = scores_out
    cdef double[:, ::1] work = np.zeros((6, width))
    cdef double[::1] product = np.ones(n_factors)
    cdef double* y = &work[0, 0]
    cdef double* y_phi = &work[1, 0]
    cdef double* earned = &work[2, 0]
    cdef double* forgone = &work[3, 0]
    cdef double* logits = &work[4, 0]
    cdef double* p = &work[5, 0]
    cdef const double* theta
    cdef double* out
    cdef Py_ssize_t h, row, unit, j, q, n, c, _
    cdef double phi, weight, weight_rho, rho_power, phi_power, over, total, top, mean, r
    cdef double by_phi, by_logit, by_first, by_earned, by_forgone
    cdef bint opening

    with nogil:
        for h in range(reduced.shape[0]):
            theta, n = &reduced[h, 0], n_actions[h]
            phi, weight, weight_rho, rho_power, phi_power = theta[PHI], theta[N0], 0, 1, 1
            for j in range(n):
                y[j], y_phi[j], earned[j], forgone[j] = theta[N0] * theta[FIRST + j], 0, 0, 0
                logits[j] = theta[FIRST + j]
            for row in range(starts[h], starts[h + 1]):
                opening = row == starts[h]
                over = 0
                if not opening:
                    c = choice[row - 1]
                    for _ in range(gap[row] + 1):
                        if score:
                            for j in range(n):
                                y_phi[j] = phi * y_phi[j] + y[j]
                                earned[j] = phi * earned[j] + (payoffs[row - 1, j] if j == c else 0)
                                forgone[j] = phi * forgone[j] + (payoffs[row - 1, j] if 0 <= c != j else 0)
                            weight_rho = theta[RHO] * weight_rho + weight
                            # Cut off before the powers turn denormal, which is slow.
                            rho_power = rho_power * theta[RHO] if rho_power > 1e-150 else 0
                            phi_power = phi_power * phi if phi_power * phi_power > 1e-300 else 0
                        reinforce(theta, &payoffs[row - 1, 0], c, n, y, &weight)
                        c = -1
                    over = 1 / weight
                    for j in range(n):
                        logits[j] = y[j] * over
                c = choice[row]
                if c < 0:
                    continue
                unit = row if by_row else h
                for q in range(n_factors):
                    total = softmax(logits, factors[q], n, p, &top)
                    mean = 0
                    if squared:
                        for j in range(n):
                            r = (j == c) - p[j]
                            terms[unit, q] -= r * r / 2
                            mean += r * p[j]
                    else:
                        # One logarithm serves many rows.
                        terms[unit, q] += factors[q] * logits[c] - top
                        product[q] *= total
                        if by_row or not product[q] < 1e250:
                            terms[unit, q] -= log(product[q])
                            product[q] = 1
                    if not score:
                        continue
                    out = &scores[unit, q, 0]
                    by_phi = by_logit = by_first = by_earned = by_forgone = 0
                    for j in range(n):
                        r = (j == c) - p[j]
                        r = factors[q] * (p[j] * (r - mean) if squared else r)
                        by_phi += r * y_phi[j]
                        by_logit += r * logits[j]
                        by_first += r * theta[FIRST + j]
                        by_earned += r * earned[j]
                        by_forgone += r * forgone[j]
                        out[FIRST + j] += r if opening else r * phi_power * theta[N0] * over
                    out[PHI] += by_phi * over
                    out[RHO] -= by_logit * weight_rho * over
                    out[N0] += (by_first * phi_power - by_logit * rho_power) * over
                    out[LAMBDA] += by_earned * over
                    out[LAMBDA_DELTA] += by_forgone * over
                    out[FIRST + width] += by_logit
            if not by_row:
                for q in range(n_factors):
                    terms[h, q] -= log(product[q])
                    product[q] = 1
    return terms_out, scores_out if score else None


def logits(
    const double[:, ::1] reduced,
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] n_actions,
    const Py_ssize_t[::1] gap,
    const Py_ssize_t[::1] choice,
    const double[:, ::1] payoffs,
):
    """lambda times the attractions before each row's choice; minus infinity beyond a role's actions."""
    result = np.full((payoffs.shape[0], payoffs.shape[1]), -np.inf)
    cdef double[:, ::1] out = result
    cdef double[::1] y = np.zeros(payoffs.shape[1])
    cdef Py_ssize_t h, row, j, step
    cdef double weight
    with nogil:
        for h in range(reduced.shape[0]):
            weight = reduced[h, N0]
            for j in range(n_actions[h]):
                out[starts[h], j] = reduced[h, FIRST + j]
                y[j] = weight * reduced[h, FIRST + j]
            for row in range(starts[h] + 1, starts[h + 1]):
                for step in range(gap[row] + 1):
                    reinforce(
                        &reduced[h, 0], &payoffs[row - 1, 0], -1 if step else choice[row - 1],
                        n_actions[h], &y[0], &weight,
                    )
                for j in range(n_actions[h]):
                    out[row, j] = y[j] / weight
    return result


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
):
    """Simulated choices and their probabilities, per row.

    ``meetings`` lists in time order the rows that meet, by role and padded with -1. Payoffs are
    ``tables[game, role]``, flattened with ``strides``; where ``game`` is -1 they are the row's own
    ``payoffs``. A row whose uniform is negative makes no choice.
    """
    cdef Py_ssize_t width = reduced.shape[1] - FIRST
    choice_out = np.full(history.shape[0], -1, dtype=np.intp)
    probabilities_out = np.zeros((history.shape[0], width))
    cdef Py_ssize_t[::1] choice = choice_out
    cdef double[:, ::1] probabilities = probabilities_out
    cdef double[:, ::1] y = np.zeros((reduced.shape[0], width))
    # Negative until the history has begun.
    cdef double[::1] weight = np.full(reduced.shape[0], -1.0)
    cdef double[::1] work = np.zeros(width)
    cdef Py_ssize_t m, role, row, h, n, j, g, cell, _
    cdef double top, left
    cdef bint complete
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
                    work[j] = reduced[h, FIRST + j] if weight[h] < 0 else y[h, j] / weight[h]
                if weight[h] < 0:
                    weight[h] = reduced[h, N0]
                    for j in range(n):
                        y[h, j] = weight[h] * work[j]
                softmax(&work[0], 1, n, &probabilities[row, 0], &top)
                if uniforms[row] < 0:
                    complete = False
                    continue
                j, left = 0, uniforms[row] - probabilities[row, 0]
                while left >= 0 and j < n - 1:
                    j += 1
                    left -= probabilities[row, j]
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
                reinforce(&reduced[h, 0], &work[0], choice[row] if complete else -1, n_actions[h], &y[h, 0], &weight[h])
    return choice_out, probabilities_out
