"""Expected payoffs against mixed strategies."""

import numpy as np

include "_payoffs.pxi"


def expected_payoffs(const Py_ssize_t[::1] shape, const Py_ssize_t[::1] owner, const Py_ssize_t[::1] edges,
                     const double[:, ::1] tables, const Py_ssize_t[::1] seats, const double[:, ::1] strategies):
    """Expected utilities and their derivatives for each table, against its own row of ``strategies``."""
    cdef Py_ssize_t[::1] digits = np.empty(shape.shape[0], dtype=np.intp)
    cdef Layout g = lay_out(shape, owner, edges, digits)
    cdef Py_ssize_t k, n_tables = tables.shape[0]
    if (tables.shape[1], strategies.shape[1], strategies.shape[0], seats.shape[0]) != (
        g.n_cells, g.n, n_tables, n_tables
    ):
        raise ValueError("The tables, seats and strategies do not fit the game.")
    payoffs, slopes = np.empty((n_tables, g.width)), np.empty((n_tables, g.width, g.n))
    cdef double[:, ::1] u = payoffs
    cdef double[:, :, ::1] slope = slopes
    with nogil:
        for k in range(n_tables):
            expect(&g, &tables[k, 0], seats[k], &strategies[k, 0], &u[k, 0], &slope[k, 0, 0])
    return payoffs, slopes
