cdef class Payoffs:
    cdef const double[:, ::1] table
    cdef readonly Py_ssize_t n_players
    cdef int settle(self, const Py_ssize_t* choice, Py_ssize_t width, double* out, Py_ssize_t* work) except -1 nogil
