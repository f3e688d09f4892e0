# normal_tables.h states each function's domain and accuracy.
cdef extern from "normal_tables.h" nogil:
    ctypedef struct gm_tangent:
        double value, slope

    void gm_tables_fill()
    double gm_cdf_offset(double x)
    double gm_ppf_offset(double p)
    bint gm_table_cdf(double x, double offset, gm_tangent* out)
    bint gm_table_lower_ppf(double p, double offset, gm_tangent* out)
