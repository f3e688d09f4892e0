# A game is flat here: ``shape`` holds each seat's number of actions, and a table holds one seat's utilities in C order.
# Seat s draws its action from block ``owner[s]`` of a strategy vector, whose blocks end at ``edges``.

from libc.string cimport memset


cdef struct Layout:
    Py_ssize_t n_seats, n_cells, n, width
    const Py_ssize_t* shape
    const Py_ssize_t* owner
    const Py_ssize_t* edges
    Py_ssize_t* digits


cdef void expect(Layout* g, const double* table, Py_ssize_t seat, const double* sigma, double* u,
                 double* slope) noexcept nogil:
    """Each action's expected utility, and its derivatives with respect to the strategies (width x n)."""
    cdef Py_ssize_t cell, s, other, own
    cdef double weight, total
    memset(u, 0, g.width * sizeof(double))
    memset(slope, 0, g.width * g.n * sizeof(double))
    if g.n_seats == 2:
        # A matrix times a vector. Two-player games are the ones with hundreds of actions.
        other = g.edges[g.owner[1 - seat]]
        for own in range(g.shape[seat]):
            total = 0
            for s in range(g.shape[1 - seat]):
                weight = table[own * g.shape[1] + s if seat == 0 else s * g.shape[1] + own]
                slope[own * g.n + other + s] = weight
                total += weight * sigma[other + s]
            u[own] = total
        return
    memset(g.digits, 0, g.n_seats * sizeof(Py_ssize_t))
    for cell in range(g.n_cells):
        own, weight = g.digits[seat], table[cell]
        for s in range(g.n_seats):
            if s != seat:
                weight *= sigma[g.edges[g.owner[s]] + g.digits[s]]
        u[own] += weight
        for other in range(g.n_seats):
            if other != seat:
                weight = table[cell]
                for s in range(g.n_seats):
                    if s != seat and s != other:
                        weight *= sigma[g.edges[g.owner[s]] + g.digits[s]]
                slope[own * g.n + g.edges[g.owner[other]] + g.digits[other]] += weight
        for s in range(g.n_seats - 1, -1, -1):
            g.digits[s] += 1
            if g.digits[s] < g.shape[s]:
                break
            g.digits[s] = 0


cdef Layout lay_out(const Py_ssize_t[::1] shape, const Py_ssize_t[::1] owner, const Py_ssize_t[::1] edges,
                    Py_ssize_t[::1] digits):
    cdef Layout g
    cdef Py_ssize_t s
    g.n_seats, g.n_cells, g.n, g.width = shape.shape[0], 1, edges[edges.shape[0] - 1], 0
    g.shape, g.owner, g.edges, g.digits = &shape[0], &owner[0], &edges[0], &digits[0]
    for s in range(g.n_seats):
        g.n_cells *= shape[s]
        g.width = max(g.width, shape[s])
    return g
