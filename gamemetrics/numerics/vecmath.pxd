# vecmath.h states each function's domain and accuracy.
cdef extern from "vecmath.h" nogil:
    const double GM_INV_SQRT_2PI

    int gm_simd_level()
    int gm_simd_limit(int limit)

    double gm_exp(double x)
    double gm_exp_unchecked(double x)
    double gm_log(double x)
    double gm_log_unchecked(double x)
    double gm_norm_pdf(double x)
    double gm_norm_cdf(double x)
    double gm_norm_logcdf(double x)
    double gm_norm_scaled_tail(double a)
    double gm_norm_inverse_mills(double x)
    double gm_norm_ppf(double p)
    double gm_norm_ppf_unchecked(double p)
    double gm_norm_lower_ppf(double log_2p)

    void gm_exp_array(const double* x, double* out, Py_ssize_t n)
    void gm_log_array(const double* x, double* out, Py_ssize_t n)
    void gm_norm_cdf_array(const double* x, double* out, Py_ssize_t n)
    void gm_norm_logcdf_array(const double* x, double* out, Py_ssize_t n)
    void gm_norm_inverse_mills_array(const double* x, double* out, Py_ssize_t n)
    void gm_norm_ppf_array(const double* x, double* out, Py_ssize_t n)
