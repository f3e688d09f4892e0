"""What each action would have earned each member of a simulated group, in time linear in its size."""

import numpy as np


cdef class Payoffs:
    """One way to hold a game. The tables of anonymous games are those of ``games.anonymous``."""

    def __init__(self, table, n_players):
        self.table, self.n_players = np.ascontiguousarray(table), n_players

    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil:
        """Fill `out` (member x width) from each member's `choice`. `work` has room for `width` numbers."""
        with gil:
            raise NotImplementedError


cdef class Tensor(Payoffs):
    """A flattened array for each role."""

    cdef const Py_ssize_t[::1] shape, strides

    def __init__(self, arrays):
        super().__init__([array.ravel() for array in arrays], len(arrays))
        self.shape = np.array(arrays[0].shape, dtype=np.intp)
        self.strides = arrays[0].size // np.cumprod(self.shape)

    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil:
        cdef Py_ssize_t i, j, cell = 0
        for i in range(self.n_players):
            cell += choice[i] * self.strides[i]
        for i in range(self.n_players):
            for j in range(self.shape[i]):
                out[i * width + j] = self.table[i, cell + (j - choice[i]) * self.strides[i]]
        return 0


cdef class Counts(Payoffs):
    """A row for all counts of the others, which ``counting.skips`` finds."""

    cdef const Py_ssize_t[:, ::1] skips

    def __init__(self, table, n_players, skips):
        super().__init__(table, n_players)
        self.skips = skips

    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil:
        cdef Py_ssize_t i, j, row, later, n = self.table.shape[1]
        for j in range(n):
            work[j] = 0
        for i in range(self.n_players):
            work[choice[i]] += 1
        for i in range(self.n_players):
            row = later = 0
            for j in range(n - 1, 0, -1):
                later += work[j] - (j == choice[i])
                row += self.skips[j - 1, later]
            for j in range(n):
                out[i * width + j] = self.table[row, j]
        return 0


cdef class Extreme(Payoffs):
    """A row for each minimum of the others' actions or, if ``highest``, for each maximum."""

    cdef Py_ssize_t sign

    def __init__(self, table, n_players, highest):
        super().__init__(table, n_players)
        self.sign = -1 if highest else 1

    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil:
        cdef Py_ssize_t i, j, row, own, first = width, second = width
        for i in range(self.n_players):
            own = self.sign * choice[i]
            second = min(second, max(first, own))
            first = min(first, own)
        for i in range(self.n_players):
            row = self.sign * (second if self.sign * choice[i] == first else first)
            for j in range(self.table.shape[1]):
                out[i * width + j] = self.table[row, j]
        return 0


cdef class Mean(Payoffs):
    """The mean of the rows of the others' actions."""

    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double total
        for j in range(self.table.shape[1]):
            total = 0
            for i in range(self.n_players):
                total += self.table[choice[i], j]
            for i in range(self.n_players):
                out[i * width + j] = (total - self.table[choice[i], j]) / (self.n_players - 1)
        return 0


cdef class Called(Payoffs):
    """A Python function of rows of counts of the others, which is called once for each meeting."""

    cdef object against
    cdef Py_ssize_t n_actions

    def __init__(self, against, n_players, n_actions):
        self.against, self.n_players, self.n_actions = against, n_players, n_actions

    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil:
        with gil:
            return self.call(choice, width, out)

    cdef int call(self, const Py_ssize_t* choice, Py_ssize_t width, double* out) except -1:
        cdef Py_ssize_t i, j
        chosen = [choice[i] for i in range(self.n_players)]
        taken, which = np.unique(chosen, return_inverse=True)
        counts = np.bincount(chosen, minlength=self.n_actions) - (taken[:, None] == np.arange(self.n_actions))
        cdef const double[:, ::1] payoffs = self.against(counts)[which]
        for i in range(self.n_players):
            for j in range(self.n_actions):
                out[i * width + j] = payoffs[i, j]
        return 0
