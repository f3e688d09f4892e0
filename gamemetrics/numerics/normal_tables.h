/* The normal cdf and quantile, each with the slope that a score needs, from tables of short polynomials.
 *
 * vecmath.h pays for exp, log, a root and long ratios in every lane, which only wide vectors make up for. With two
 * lanes, as in SSE2 and NEON, it is quicker to take one number at a time and give the lanes to the value and the
 * slope. Their coefficients lie side by side, so nothing is gathered.
 *
 * Call gm_tables_fill once in each extension module. Outside the tables, use vecmath.h. Relative errors are below
 * 1e-14, except that the quantile's is absolute, below 1e-15, where the quantile is near 0.
 */
#ifndef GAMEMETRICS_NORMAL_TABLES_H
#define GAMEMETRICS_NORMAL_TABLES_H

#include "vecmath.h"

/* A piece has this many terms, which are condensed from a longer Taylor series. */
#define GM_PIECE_TERMS 8
#define GM_SERIES_TERMS 14
/* The cdf has a piece around each multiple of 1 / GM_CDF_STEPS from -GM_CDF_REACH to GM_CDF_REACH. */
#define GM_CDF_REACH 8
#define GM_CDF_STEPS 32
#define GM_CDF_PIECES (2 * GM_CDF_REACH * GM_CDF_STEPS + 1)
#define GM_CDF_ROUNDER (GM_ROUNDER / GM_CDF_STEPS)
/* The quantile has 16 pieces between powers of two, from 2^-33 to 1/2, so the first 16 bits of p name its piece. */
#define GM_PPF_PIECES (16 * 32)
#define GM_PPF_FIRST ((gm_bits(0.5) >> 48) - GM_PPF_PIECES)

typedef struct {
    double value, slope;
} gm_tangent;

/* Left to itself, GCC does not put the two in one register. */
#if defined(__GNUC__) && !defined(GM_PORTABLE)
#define GM_ON_CACHE_LINE __attribute__((aligned(64)))
typedef double gm_pair __attribute__((vector_size(16)));
GM_INLINE gm_pair gm_pair_step(gm_pair a, double x, gm_pair b) { return a * (gm_pair){x, x} + b; }
GM_INLINE gm_tangent gm_pair_split(gm_pair a) { return (gm_tangent){a[0], a[1]}; }
#else
#define GM_ON_CACHE_LINE
typedef gm_tangent gm_pair;
GM_INLINE gm_pair gm_pair_step(gm_pair a, double x, gm_pair b) {
    return (gm_pair){a.value * x + b.value, a.slope * x + b.slope};
}
GM_INLINE gm_tangent gm_pair_split(gm_pair a) { return a; }
#endif

static gm_pair gm_cdf_pieces[GM_CDF_PIECES][GM_PIECE_TERMS] GM_ON_CACHE_LINE;
static gm_pair gm_ppf_pieces[GM_PPF_PIECES][GM_PIECE_TERMS] GM_ON_CACHE_LINE;

GM_INLINE gm_tangent gm_piece_at(const gm_pair *c, double h) {
    const double h2 = h * h;
    const gm_pair even = gm_pair_step(gm_pair_step(gm_pair_step(c[6], h2, c[4]), h2, c[2]), h2, c[0]);
    const gm_pair odd = gm_pair_step(gm_pair_step(gm_pair_step(c[7], h2, c[5]), h2, c[3]), h2, c[1]);
    return gm_pair_split(gm_pair_step(odd, h, even));
}

GM_INLINE double gm_ppf_middle(uint64_t first_bits) { return gm_from_bits(first_bits << 48 | UINT64_C(1) << 47); }

/* How far a number lies from the middle of its piece. These vectorise and the look-ups do not, so they stand apart. */
GM_INLINE double gm_cdf_offset(double x) { return x - (gm_from_bits(gm_bits(x + GM_CDF_ROUNDER)) - GM_CDF_ROUNDER); }
GM_INLINE double gm_ppf_offset(double p) { return p - gm_ppf_middle(gm_bits(p) >> 48); }

/* Gives cdf(x) and, as the slope of its log, pdf(x) / cdf(x). Returns 0 if x is outside the table or NaN. */
GM_INLINE int gm_table_cdf(double x, double offset, gm_tangent *out) {
    const uint64_t piece = gm_bits(x + GM_CDF_ROUNDER) - gm_bits(GM_CDF_ROUNDER - GM_CDF_REACH);
    if (piece >= GM_CDF_PIECES) return 0;
    *out = gm_piece_at(gm_cdf_pieces[piece], offset);
    return 1;
}

/* Gives ppf(p) and its derivative. Returns 0 unless 2^-33 <= p < 1/2. */
GM_INLINE int gm_table_lower_ppf(double p, double offset, gm_tangent *out) {
    const uint64_t piece = (gm_bits(p) >> 48) - GM_PPF_FIRST;
    if (piece >= GM_PPF_PIECES) return 0;
    *out = gm_piece_at(gm_ppf_pieces[piece], offset);
    return 1;
}

/* Chebyshev's economisation on [-radius, radius]: each high power goes by subtracting a multiple of T_n. */
static inline void gm_piece_fill(gm_pair *piece, double *value, double *slope, double radius) {
    for (int n = GM_SERIES_TERMS - 1; n >= GM_PIECE_TERMS; n--) {
        double ratio = 1.0;
        for (int k = n; k >= 2; k -= 2) {
            ratio *= -radius * radius * k * (k - 1) / ((n - k + 2) * (n + k - 2));
            value[k - 2] -= ratio * value[n];
            slope[k - 2] -= ratio * slope[n];
        }
    }
    for (int n = 0; n < GM_PIECE_TERMS; n++) piece[n] = (gm_pair){value[n], slope[n]};
}

/* Term n of the product of two series. */
static inline double gm_series_product(const double *a, const double *b, int n) {
    double sum = 0.0;
    for (int k = 0; k <= n; k++) sum += a[k] * b[n - k];
    return sum;
}

static inline void gm_tables_fill(void) {
    double value[GM_SERIES_TERMS], slope[GM_SERIES_TERMS], square[GM_SERIES_TERMS];
    for (int i = 0; i < GM_CDF_PIECES; i++) {
        const double x = (double)i / GM_CDF_STEPS - GM_CDF_REACH;
        value[0] = gm_norm_cdf(x);
        slope[0] = gm_norm_inverse_mills(x);
        /* value' = slope value, and slope' = -slope (x + slope). */
        for (int n = 0; n + 1 < GM_SERIES_TERMS; n++) {
            value[n + 1] = gm_series_product(slope, value, n) / (n + 1);
            slope[n + 1] = -(x * slope[n] + (n ? slope[n - 1] : 0.0) + gm_series_product(slope, slope, n)) / (n + 1);
        }
        gm_piece_fill(gm_cdf_pieces[i], value, slope, 0.5 / GM_CDF_STEPS);
    }
    for (int i = 0; i < GM_PPF_PIECES; i++) {
        const double p = gm_ppf_middle(GM_PPF_FIRST + i), z = gm_norm_ppf(p);
        /* A Newton step, because the slope would magnify the error of z. */
        value[0] = z - (gm_norm_cdf(z) - p) / gm_norm_pdf(z);
        slope[0] = 1.0 / (p * gm_norm_inverse_mills(value[0]));
        /* value' = slope, and slope' = value slope^2. */
        for (int n = 0; n + 1 < GM_SERIES_TERMS; n++) {
            square[n] = gm_series_product(slope, slope, n);
            value[n + 1] = slope[n] / (n + 1);
            slope[n + 1] = gm_series_product(value, square, n) / (n + 1);
        }
        gm_piece_fill(gm_ppf_pieces[i], value, slope, p - gm_from_bits((GM_PPF_FIRST + i) << 48));
    }
}

#endif
