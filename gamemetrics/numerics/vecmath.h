/* exp, log and the standard normal distribution without branches or library calls, so that loops over them vectorise.
 *
 * Every `?:` picks between values that are already computed and compiles to a blend. Infinities, NaN and subnormal
 * numbers behave as in SciPy. Relative errors are below 1e-15 for exp and log and 1e-14 for the rest, except that
 * exp(-x^2 / 2) inherits the rounding of x^2, up to 1e-13 at |x| = 38. Fused multiply-adds make the last bits differ
 * between instruction sets. Never compile with fast-math: the rounding tricks rely on IEEE arithmetic.
 */
#ifndef GAMEMETRICS_VECMATH_H
#define GAMEMETRICS_VECMATH_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#include "dispatch.h"
#include "vecmath_coefficients.h"

#define GM_INV_SQRT_2PI 0.3989422804014327
/* log(2) in two parts; the first has 32 bits, so that its product with an exponent is exact. */
#define GM_LOG2_HIGH (2977044471.0 / 4294967296.0)
#define GM_LOG2_LOW 1.9082149292705877e-10
/* Adding 1.5 * 2^52 rounds to a whole number and leaves it in the low bits. */
#define GM_ROUNDER 6755399441055744.0

GM_INLINE uint64_t gm_bits(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

GM_INLINE double gm_from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* The nearest whole number, for |x| < 2^51. */
GM_INLINE double gm_round(double x) {
#if defined(FLT_EVAL_METHOD) && FLT_EVAL_METHOD == 2
    return rint(x); /* x87 registers are too wide for the trick. */
#else
    return (x + GM_ROUNDER) - GM_ROUNDER;
#endif
}

/* 2^k for whole k in [-1022, 1023]. */
GM_INLINE double gm_pow2(double k) { return gm_from_bits(gm_bits(k + (GM_ROUNDER + 1023.0)) << 52); }

/* exp(x - k log(2)), for k the whole number nearest x / log(2). */
GM_INLINE double gm_exp_reduced(double x, double k) {
    const double r = (x - k * GM_LOG2_HIGH) - k * GM_LOG2_LOW;
    return 1.0 + (r + r * r * gm_exp_polynomial(r));
}

/* exp(x) for x in [-708, 709] only; saves the work of the edges. */
GM_INLINE double gm_exp_unchecked(double x) {
    const double k = gm_round(x * 1.4426950408889634);
    return gm_exp_reduced(x, k) * gm_pow2(k);
}

GM_INLINE double gm_exp(double x) {
    x = x < -746.0 ? -746.0 : x;
    x = x > 710.0 ? 710.0 : x;
    /* Scaling in two steps underflows and overflows where exp does. */
    const double k = gm_round(x * 1.4426950408889634), half = gm_round(0.5 * k);
    return gm_exp_reduced(x, k) * gm_pow2(half) * gm_pow2(k - half);
}

/* log(x 2^shift) for finite x >= DBL_MIN. */
GM_INLINE double gm_log_scaled(double x, double shift) {
    /* x = m 2^k with m in [sqrt(1/2), sqrt(2)), and log(m) = 2 atanh((m - 1) / (m + 1)). */
    const uint64_t root_half = gm_bits(0.7071067811865476), moved = gm_bits(x) + (gm_bits(1.0) - root_half);
    const double k = gm_from_bits(moved >> 52 | gm_bits(GM_ROUNDER)) - (GM_ROUNDER + 1023.0) + shift;
    const double f = gm_from_bits((moved & UINT64_C(0x000fffffffffffff)) + root_half) - 1.0;
    const double s = f / (2.0 + f), s2 = s * s;
    return k * GM_LOG2_HIGH + (f + (s * (s2 * gm_log_polynomial(s2) - f) + k * GM_LOG2_LOW));
}

/* log(x) for finite x >= DBL_MIN only. */
GM_INLINE double gm_log_unchecked(double x) { return gm_log_scaled(x, 0.0); }

GM_INLINE double gm_log(double x) {
    const double raised = x * 18014398509481984.0; /* 2^54 */
    double y = gm_log_scaled(x < DBL_MIN ? raised : x, x < DBL_MIN ? -54.0 : 0.0);
    y = x <= DBL_MAX ? y : x;
    y = x == 0.0 ? -HUGE_VAL : y;
    return x < 0.0 ? (double)NAN : y;
}

/* cdf(-a) exp(a^2 / 2) for a >= 0: the tail without the factor that underflows. Constant beyond a = 1e25. */
GM_INLINE double gm_norm_scaled_tail(double a) {
    a = a > 1e25 ? 1e25 : a;
    return gm_tail_numerator(a) / gm_tail_denominator(a);
}

GM_INLINE double gm_norm_pdf(double x) { return GM_INV_SQRT_2PI * gm_exp(-0.5 * x * x); }

GM_INLINE double gm_norm_cdf(double x) {
    const double tail = gm_norm_scaled_tail(fabs(x)) * gm_exp(-0.5 * x * x), rest = 1.0 - tail;
    return x < 0.0 ? tail : rest;
}

GM_INLINE double gm_norm_logcdf(double x) {
    const double exponent = -0.5 * x * x, scaled = gm_norm_scaled_tail(fabs(x));
    const double tail = scaled * gm_exp(exponent), rest = 1.0 - tail;
    /* On the right, add back what rounding 1 - tail lost. */
    const double lost = ((1.0 - rest) - tail) / rest;
    return gm_log_unchecked(x < 0.0 ? scaled : rest) + (x < 0.0 ? exponent : lost);
}

/* pdf(x) / cdf(x), the derivative of logcdf. */
GM_INLINE double gm_norm_inverse_mills(double x) {
    const double bell = gm_exp(-0.5 * x * x), scaled = gm_norm_scaled_tail(fabs(x)), rest = 1.0 - scaled * bell;
    const double ratio = GM_INV_SQRT_2PI * (x < 0.0 ? 1.0 : bell) / (x < 0.0 ? scaled : rest);
    return x < -1e25 ? -x : ratio;
}

/* The quantile of p in (0, 1/2], given log(2 p). One ratio covers the centre and the whole tail. */
GM_INLINE double gm_norm_lower_ppf(double log_2p) {
    const double x = sqrt(0.6931471805599453 - log_2p);
    return log_2p * gm_ppf_numerator(x) / gm_ppf_denominator(x);
}

/* The quantile for p in [DBL_MIN, 1) only. */
GM_INLINE double gm_norm_ppf_unchecked(double p) {
    const double rest = 1.0 - p, z = gm_norm_lower_ppf(gm_log_unchecked(2.0 * (p < rest ? p : rest)));
    return p < rest ? z : -z;
}

GM_INLINE double gm_norm_ppf(double p) {
    const double rest = 1.0 - p, smaller = p < rest ? p : rest;
    double z = gm_norm_lower_ppf(gm_log(2.0 * smaller));
    z = smaller == 0.0 ? -HUGE_VAL : z;
    return p < rest ? z : 0.0 - z;
}

/* gm_exp_array(x, out, n) and its like, dispatched. `out` may be `x` itself. */
#define GM_ARRAY_FUNCTION(function)                                           \
    static void function##_loop(const double *x, double *out, ptrdiff_t n) { \
        for (ptrdiff_t i = 0; i < n; i++) out[i] = function(x[i]);            \
    }                                                                         \
    GM_DISPATCH(function##_array, function##_loop, (const double *x, double *out, ptrdiff_t n), (x, out, n))

GM_ARRAY_FUNCTION(gm_exp)
GM_ARRAY_FUNCTION(gm_log)
GM_ARRAY_FUNCTION(gm_norm_cdf)
GM_ARRAY_FUNCTION(gm_norm_logcdf)
GM_ARRAY_FUNCTION(gm_norm_inverse_mills)
GM_ARRAY_FUNCTION(gm_norm_ppf)

#endif
