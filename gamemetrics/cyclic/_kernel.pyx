"""Sums along cycles, and the simulated test statistic.

A row of ``cycles`` lists rows of ``edges``, and ends early with -1. Each column of ``edges`` is
one version of the edge weights: a direction of sampling error, or a simulated draw.
"""

from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy

import numpy as np


cdef inline void add_up(const double[:, ::1] edges, const int[:, ::1] cycles, Py_ssize_t c,
                        double* total) noexcept nogil:
    cdef Py_ssize_t i, k, n = edges.shape[1]
    cdef const double* row
    memcpy(total, &edges[cycles[c, 0], 0], n * sizeof(double))
    for i in range(1, cycles.shape[1]):
        if cycles[c, i] < 0:
            break
        row = &edges[cycles[c, i], 0]
        for k in range(n):
            total[k] += row[k]


cdef check(const double[:, ::1] edges, const int[:, ::1] cycles):
    cdef Py_ssize_t c, i
    cdef bint valid = edges.shape[1] > 0 and cycles.shape[1] > 0
    for c in range(cycles.shape[0]):
        for i in range(cycles.shape[1]):
            valid &= cycles[c, i] < edges.shape[0] and (i > 0 or cycles[c, i] >= 0)
    if not valid:
        raise ValueError("The cycles refer to edges that do not exist.")


def cycle_sums(const double[:, ::1] edges, const int[:, ::1] cycles, bint squared):
    """Each cycle's sum, squared if asked, and then added over the columns."""
    check(edges, cycles)
    cdef Py_ssize_t c, k
    cdef double value
    sums = np.empty(cycles.shape[0])
    cdef double[::1] out = sums, total = np.empty(edges.shape[1])
    with nogil:
        for c in range(cycles.shape[0]):
            add_up(edges, cycles, c, &total[0])
            value = 0
            for k in range(edges.shape[1]):
                value += total[k] * total[k] if squared else total[k]
            out[c] = value
    return sums


def ratios(const double[:, ::1] weights, const int[:, ::1] cycles, const double[::1] variances, double rounding):
    """Rows of each cycle's sum, standard error, t ratio and one over that error. Below ``rounding`` a number is 0."""
    check(weights, cycles)
    if weights.shape[1] != 1 or variances.shape[0] != cycles.shape[0]:
        raise ValueError("Each edge needs one weight, and each cycle a variance.")
    cdef Py_ssize_t c
    cdef double total, error
    table = np.empty((4, cycles.shape[0]))
    cdef double[:, ::1] out = table
    with nogil:
        for c in range(cycles.shape[0]):
            add_up(weights, cycles, c, &total)
            total, error = total if fabs(total) > rounding else 0, sqrt(variances[c])
            if error > rounding:
                out[0, c], out[1, c], out[2, c], out[3, c] = total, error, total * (1 / error), 1 / error
            else:
                out[0, c], out[1, c], out[2, c], out[3, c] = total, 0, NAN, 0
    return table


def statistics(const double[:, ::1] edges, const int[:, ::1] cycles, const double[::1] scale,
               const double[::1] shift):
    """For each column, the sum over cycles of min(0, scale * cycle sum + shift) squared."""
    check(edges, cycles)
    if not scale.shape[0] == shift.shape[0] == cycles.shape[0]:
        raise ValueError("Each cycle needs a scale and a shift.")
    cdef Py_ssize_t c, k, n = edges.shape[1]
    cdef double value, factor, offset
    draws = np.zeros(n)
    cdef double[::1] out = draws, total = np.empty(n)
    with nogil:
        for c in range(cycles.shape[0]):
            add_up(edges, cycles, c, &total[0])
            factor, offset = scale[c], shift[c]
            for k in range(n):
                value = factor * total[k] + offset
                value = value if value < 0 else 0
                out[k] += value * value
    return draws
