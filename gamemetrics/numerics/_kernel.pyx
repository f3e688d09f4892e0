"""The routines of vecmath.h and normal_tables.h on arrays, so that tests can reach every compiled version."""

import numpy as np

from gamemetrics.numerics cimport normal_tables as tables
from gamemetrics.numerics cimport vecmath as vm

cdef extern from *:
    """
    #include "vecmath.h"
    GM_DISPATCH(pdf_array, pdf_loop, (const double *x, double *out, Py_ssize_t n), (x, out, n))
    """
    void pdf_array(const double* x, double* out, Py_ssize_t n) nogil

tables.gm_tables_fill()


# The pattern for a dispatched loop written in Cython: give it the C name that GM_DISPATCH was told.
cdef void pdf_loop "pdf_loop"(const double* x, double* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = vm.gm_norm_pdf(x[i])


def simd_level():
    """The version in use: 0 is portable, 1 AVX2 and 2 AVX-512."""
    return vm.gm_simd_level()


def limit_simd(int limit):
    """Use the best version up to ``limit`` in this module, and return it."""
    return vm.gm_simd_limit(limit)


def evaluate(str name, const double[::1] x):
    """The function ``gm_<name>`` at each entry of ``x``."""
    cdef Py_ssize_t n = x.shape[0]
    result = np.empty(n)
    cdef double[::1] out = result
    if n == 0:
        return result
    if name == "exp":
        vm.gm_exp_array(&x[0], &out[0], n)
    elif name == "log":
        vm.gm_log_array(&x[0], &out[0], n)
    elif name == "norm_pdf":
        pdf_array(&x[0], &out[0], n)
    elif name == "norm_cdf":
        vm.gm_norm_cdf_array(&x[0], &out[0], n)
    elif name == "norm_logcdf":
        vm.gm_norm_logcdf_array(&x[0], &out[0], n)
    elif name == "norm_inverse_mills":
        vm.gm_norm_inverse_mills_array(&x[0], &out[0], n)
    elif name == "norm_ppf":
        vm.gm_norm_ppf_array(&x[0], &out[0], n)
    else:
        raise ValueError(f"vecmath.h has no function {name!r}.")
    return result


def look_up(str name, const double[::1] x):
    """The values and slopes of ``gm_table_<name>`` at the entries of ``x``, and -inf outside the table."""
    if name not in ("cdf", "lower_ppf"):
        raise ValueError(f"normal_tables.h has no function {name!r}.")
    result = np.full((2, x.shape[0]), -np.inf)
    cdef double[:, ::1] out = result
    cdef tables.gm_tangent found
    cdef bint cdf = name == "cdf"
    cdef Py_ssize_t i
    for i in range(x.shape[0]):
        if (
            tables.gm_table_cdf(x[i], tables.gm_cdf_offset(x[i]), &found)
            if cdf
            else tables.gm_table_lower_ppf(x[i], tables.gm_ppf_offset(x[i]), &found)
        ):
            out[0, i], out[1, i] = found.value, found.slope
    return result
