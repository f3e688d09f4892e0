/* One subject's GHK log-likelihood, vectorised over draws, and its score by a reverse sweep.
 *
 * The portable version reads the normal distribution from tables, so gm_tables_fill must have run.
 */
#ifndef GAMEMETRICS_PEER_GHK_H
#define GAMEMETRICS_PEER_GHK_H

#include "chain.h"
#include "normal_tables.h"

/* The workspace has this many arrays of `width` numbers, and GHK_ROW_ARRAYS more for each row. */
#define GHK_ARRAYS 9
#define GHK_ROW_ARRAYS 3
/* Below this bound the truncated draw lies beyond the range that the quantile was fitted on. */
#define GHK_DEEP (-37.0)

typedef struct {
    const uint32_t *points; /* `width` 32-bit fractions per dimension: the effect's, then each row's */
    const uint32_t *shifts; /* the subject's digital shift of each dimension */
    ptrdiff_t draws, width; /* width is draws rounded up to whole lanes */
    int bias_adjust;
} ghk_draws;

/* The middle of the point's cell, so never 0 or 1. Signed integers convert in every instruction set. */
GM_INLINE double ghk_uniform(uint32_t point, uint32_t shift) {
    return ((double)(int32_t)(point ^ shift ^ 0x80000000u) + 2147483648.5) * (1.0 / 4294967296.0);
}

/* The q with cdf(q) = u cdf(bound), by Newton steps from the exponential approximation of the tail. */
static double ghk_deep_quantile(double bound, double u) {
    const double log_u = log(u), tail = gm_norm_scaled_tail(-bound);
    double beyond = log_u / bound;
    for (int i = 0; i < 4; i++) {
        const double scaled = gm_norm_scaled_tail(beyond - bound);
        beyond += (log(scaled / tail) + beyond * (bound - 0.5 * beyond) - log_u) * scaled / GM_INV_SQRT_2PI;
    }
    return bound - beyond;
}

GM_INLINE double ghk_slope(double bound, double u, double q) { return u * peer_exp(0.5 * (q - bound) * (q + bound)); }

/* The q with cdf(q) = u cdf(bound) and its derivative with respect to the bound, for one draw with any bound. */
static gm_tangent ghk_quantile(double bound, double u) {
    if (bound < GHK_DEEP) {
        const double q = ghk_deep_quantile(bound, u);
        return (gm_tangent){q, gm_norm_scaled_tail(-q) / gm_norm_scaled_tail(-bound)};
    }
    const double q = gm_norm_ppf(u * gm_norm_cdf(bound));
    return (gm_tangent){q, ghk_slope(bound, u, q)};
}

/* One row's arrays over draws. The reverse sweep reads the last three: the inverse Mills ratio at the bound, the
 * derivative of the quantile with respect to the bound, and the drawn error. */
typedef struct {
    const double *effect, *previous;
    double *log_weight, *product, *bound, *uniform, *offset, *factor, *side, *quantile, *mills, *slope, *error;
} ghk_arrays;

/* The choice truncates draw j's standardised innovation at this bound, which is also stored. */
GM_INLINE double ghk_bound(const peer_row *row, double gain, const ghk_arrays *a, ptrdiff_t j) {
    return a->bound[j] = gain * (row->index + row->loading * a->effect[j] + row->carry * a->previous[j]);
}

/* Multiplies draw j's weight by cdf(t), which it leaves in `side`. That is `factor`, times exp(-t^2 / 2) if t < 0.
 * The exponent is summed apart, so nothing underflows. */
GM_INLINE void ghk_weigh(const ghk_arrays *a, ptrdiff_t j, double t) {
    const double exponent = -0.5 * t * t, bell = peer_exp(exponent), scaled = gm_norm_scaled_tail(fabs(t));
    const double rest = 1.0 - scaled * bell, kept = t < 0.0 ? scaled : rest;
    a->factor[j] = kept;
    a->side[j] = t < 0.0 ? scaled * bell : rest;
    a->mills[j] = GM_INV_SQRT_2PI * (t < 0.0 ? 1.0 : bell) / kept;
    a->product[j] *= kept;
    a->log_weight[j] += t < 0.0 ? exponent : 0.0;
}

GM_INLINE void ghk_weigh_by_table(const peer_row *row, double gain, const ghk_arrays *a, ptrdiff_t m) {
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) a->offset[j] = gm_cdf_offset(ghk_bound(row, gain, a, j));
    for (ptrdiff_t j = 0; j < m; j++) {
        gm_tangent chance;
        if (gm_table_cdf(a->bound[j], a->offset[j], &chance)) {
            a->side[j] = chance.value;
            a->mills[j] = chance.slope;
            a->product[j] *= chance.value;
        } else ghk_weigh(a, j, a->bound[j]);
    }
}

GM_INLINE double ghk_error(const peer_row *row, double previous, double quantile) {
    return row->carry * previous - row->sign * row->scale * quantile;
}

/* Draws the row's errors, given that the choice was made. */
GM_INLINE void ghk_draw(const peer_row *row, const ghk_arrays *a, ptrdiff_t m, const uint32_t *points, uint32_t shift,
                        int score) {
    int64_t deep = 0;
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) a->uniform[j] = ghk_uniform(points[j], shift);
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) {
        const double t = a->bound[j], p = a->uniform[j] * a->side[j], lower = a->uniform[j] * a->factor[j];
        const double log_2p = gm_log_unchecked(2.0 * (p < 0.5 ? lower : 1.0 - p));
        a->quantile[j] = log_2p - (t < 0.0 ? 0.5 * t * t : 0.0);
        a->side[j] = p < 0.5 ? 1.0 : -1.0;
        deep |= (int64_t)(gm_bits(t - GHK_DEEP) >> 63);
    }
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) {
        a->quantile[j] = a->side[j] * gm_norm_lower_ppf(a->quantile[j]);
        a->error[j] = ghk_error(row, a->previous[j], a->quantile[j]);
    }
    if (score) PEER_SIMD for (ptrdiff_t j = 0; j < m; j++)
        a->slope[j] = ghk_slope(a->bound[j], a->uniform[j], a->quantile[j]);
    for (ptrdiff_t j = 0; deep && j < m; j++) {
        if (!(a->bound[j] < GHK_DEEP)) continue;
        const gm_tangent q = ghk_quantile(a->bound[j], a->uniform[j]);
        a->error[j] = ghk_error(row, a->previous[j], q.value);
        a->slope[j] = q.slope;
    }
}

/* The look-ups have a loop to themselves, so that the work before and after them vectorises. */
GM_INLINE void ghk_draw_by_table(const peer_row *row, const ghk_arrays *a, ptrdiff_t m, const uint32_t *points,
                                 uint32_t shift) {
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) {
        const double p = ghk_uniform(points[j], shift) * a->side[j], rest = 1.0 - p;
        a->quantile[j] = p < rest ? p : rest;
        a->offset[j] = gm_ppf_offset(a->quantile[j]);
        a->side[j] = p - rest;
        a->factor[j] = p * a->mills[j]; /* the derivative of p with respect to the bound */
    }
    for (ptrdiff_t j = 0; j < m; j++) {
        gm_tangent q;
        if (!gm_table_lower_ppf(a->quantile[j], a->offset[j], &q)) {
            q = ghk_quantile(a->bound[j], ghk_uniform(points[j], shift));
            a->factor[j] = 1.0;
        }
        a->quantile[j] = q.value;
        a->slope[j] = q.slope;
    }
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) {
        a->error[j] = ghk_error(row, a->previous[j], copysign(a->quantile[j], a->side[j]));
        a->slope[j] *= a->factor[j];
    }
}

/* Works on the first m draws of each array. */
GM_INLINE void ghk_forward(const peer_row *rows, ptrdiff_t n, const ghk_draws *draws, ptrdiff_t m, double *work,
                           int by_table, int score) {
    const ptrdiff_t w = draws->width;
    double *effect = work, *zero = work + 8 * w;
    /* No version uses both `uniform` and `offset`. */
    ghk_arrays a = {.effect = effect, .log_weight = work + w, .product = work + 2 * w, .bound = work + 3 * w,
                    .uniform = work + 4 * w, .offset = work + 4 * w, .factor = work + 5 * w, .side = work + 6 * w,
                    .quantile = work + 7 * w};
    PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) {
        effect[j] = gm_norm_ppf_unchecked(ghk_uniform(draws->points[j], draws->shifts[0]));
        a.log_weight[j] = zero[j] = 0.0;
        a.product[j] = 1.0;
    }
    for (ptrdiff_t r = 0; r < n; r++) {
        const peer_row row = rows[r];
        const double gain = row.sign / row.scale;
        a.mills = work + (GHK_ARRAYS + GHK_ROW_ARRAYS * r) * w;
        a.slope = a.mills + w;
        a.error = a.mills + 2 * w;
        a.previous = row.linked ? a.mills - w : zero;
        if (by_table) ghk_weigh_by_table(&row, gain, &a, m);
        else PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) ghk_weigh(&a, j, ghk_bound(&row, gain, &a, j));
        /* A factor is at least 1e-26, so eight of them stay in range. */
        if (r % 8 == 7 || r == n - 1) PEER_SIMD for (ptrdiff_t j = 0; j < m; j++) {
            a.log_weight[j] += gm_log_unchecked(a.product[j]);
            a.product[j] = 1.0;
        }
        if (r == n - 1 || !rows[r + 1].linked) continue;
        const uint32_t *points = draws->points + (r + 1) * w, shift = draws->shifts[r + 1];
        if (by_table) ghk_draw_by_table(&row, &a, m, points, shift);
        else ghk_draw(&row, &a, m, points, shift, score);
    }
}

/* `share` is the derivative of the log-likelihood with respect to each draw's log weight. */
GM_INLINE void ghk_backward(const peer_row *rows, ptrdiff_t n, ptrdiff_t w, ptrdiff_t m, int lanes, double *work,
                            peer_score *score) {
    const double *effect = work, *share = work + w, *zero = work + 8 * w;
    double *by_error = work + 2 * w;
    PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) by_error[j] = 0.0;
    for (ptrdiff_t r = n - 1; r >= 0; r--) {
        const peer_row row = rows[r];
        const int drawn = r < n - 1 && rows[r + 1].linked;
        const double *mills = work + (GHK_ARRAYS + GHK_ROW_ARRAYS * r) * w, gain = row.sign / row.scale;
        const double *slope = drawn ? mills + w : zero, *error = drawn ? mills + 2 * w : zero;
        const double *previous = row.linked ? mills - w : zero;
        double index[PEER_LANES] = {0.0}, loading[PEER_LANES] = {0.0};
        double carry[PEER_LANES] = {0.0}, own[PEER_LANES] = {0.0};
        for (ptrdiff_t j = 0; j < m; j += lanes) PEER_SIMD for (int l = 0; l < lanes; l++) {
            const double later = by_error[j + l], by_mean = gain * share[j + l] * mills[j + l] - later * slope[j + l];
            index[l] += by_mean;
            loading[l] += by_mean * effect[j + l];
            carry[l] += (by_mean + later) * previous[j + l];
            own[l] += later * error[j + l];
            by_error[j + l] = row.carry * (by_mean + later);
        }
        peer_score *out = score + r;
        out->index = peer_lane_sum(index);
        out->loading = peer_lane_sum(loading);
        out->carry = peer_lane_sum(carry);
        /* Multiplying index, loading, carry and scale alike leaves the bound as it is and multiplies the error. */
        const double others = row.index * out->index + row.loading * out->loading + row.carry * out->carry;
        out->scale = (peer_lane_sum(own) - others) / row.scale;
    }
}

static void ghk_body(const peer_row *rows, ptrdiff_t n, const ghk_draws *draws, double *work, double *loglike,
                     peer_score *score) {
    const ptrdiff_t w = draws->width;
    const double m = (double)draws->draws;
    double *share = work + w;
    /* The portable version has two lanes, so it needs less padding, and its sums fit in registers. */
    const int portable = gm_simd_level() == GM_SIMD_PORTABLE;
    const ptrdiff_t padded = portable ? draws->draws + draws->draws % 2 : w;
    ghk_forward(rows, n, draws, padded, work, portable, score != NULL);
    for (ptrdiff_t j = draws->draws; j < w; j++) share[j] = -HUGE_VAL;
    *loglike = peer_normalize(share, w) - log(m);
    if (draws->bias_adjust) {
        /* s^2 / (2 m mean^2), written in the weights' shares. */
        double squares = 0.0;
        for (ptrdiff_t j = 0; j < w; j++) squares += share[j] * share[j];
        *loglike += (m * squares - 1.0) / (2.0 * (m - 1.0));
        PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) share[j] *= 1.0 + m / (m - 1.0) * (share[j] - squares);
    }
    if (score && portable) ghk_backward(rows, n, w, padded, 2, work, score);
    else if (score) ghk_backward(rows, n, w, padded, PEER_LANES, work, score);
}

GM_DISPATCH(ghk_subject, ghk_body,
            (const peer_row *rows, ptrdiff_t n, const ghk_draws *draws, double *work, double *loglike,
             peer_score *score),
            (rows, n, draws, work, loglike, score))

#endif
