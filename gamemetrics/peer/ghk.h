/* One subject's GHK log-likelihood, vectorised over draws, and its score by a reverse sweep. */
#ifndef GAMEMETRICS_PEER_GHK_H
#define GAMEMETRICS_PEER_GHK_H

#include "chain.h"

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

GM_INLINE void ghk_forward(const peer_row *rows, ptrdiff_t n, const ghk_draws *draws, double *work, int score) {
    const ptrdiff_t w = draws->width;
    double *effect = work, *log_weight = work + w, *product = work + 2 * w, *bound = work + 3 * w;
    double *uniform = work + 4 * w, *factor = work + 5 * w, *side = work + 6 * w, *quantile = work + 7 * w;
    double *zero = work + 8 * w;
    PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) {
        effect[j] = gm_norm_ppf_unchecked(ghk_uniform(draws->points[j], draws->shifts[0]));
        log_weight[j] = zero[j] = 0.0;
        product[j] = 1.0;
    }
    for (ptrdiff_t r = 0; r < n; r++) {
        const peer_row row = rows[r];
        const double gain = row.sign / row.scale;
        double *mills = work + (GHK_ARRAYS + GHK_ROW_ARRAYS * r) * w, *slope = mills + w, *error = mills + 2 * w;
        const double *previous = row.linked ? mills - w : zero;
        /* cdf(t) is `factor`, times exp(-t^2 / 2) if t < 0. That exponent is summed apart, so nothing underflows. */
        PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) {
            const double t = gain * (row.index + row.loading * effect[j] + row.carry * previous[j]);
            const double exponent = -0.5 * t * t, bell = peer_exp(exponent), scaled = gm_norm_scaled_tail(fabs(t));
            const double rest = 1.0 - scaled * bell, kept = t < 0.0 ? scaled : rest;
            bound[j] = t;
            factor[j] = kept;
            side[j] = t < 0.0 ? scaled * bell : rest;
            mills[j] = GM_INV_SQRT_2PI * (t < 0.0 ? 1.0 : bell) / kept;
            product[j] *= kept;
            log_weight[j] += t < 0.0 ? exponent : 0.0;
        }
        /* A factor is at least 1e-26, so eight of them stay in range. */
        if (r % 8 == 7 || r == n - 1) PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) {
            log_weight[j] += gm_log_unchecked(product[j]);
            product[j] = 1.0;
        }
        if (r == n - 1 || !rows[r + 1].linked) continue;

        const uint32_t *points = draws->points + (r + 1) * w, shift = draws->shifts[r + 1];
        int64_t deep = 0;
        PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) uniform[j] = ghk_uniform(points[j], shift);
        PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) {
            const double t = bound[j], p = uniform[j] * side[j], lower = uniform[j] * factor[j];
            const double log_2p = gm_log_unchecked(2.0 * (p < 0.5 ? lower : 1.0 - p));
            quantile[j] = log_2p - (t < 0.0 ? 0.5 * t * t : 0.0);
            side[j] = p < 0.5 ? 1.0 : -1.0;
            deep |= (int64_t)(gm_bits(t - GHK_DEEP) >> 63);
        }
        PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) {
            quantile[j] = side[j] * gm_norm_lower_ppf(quantile[j]);
            error[j] = row.carry * previous[j] - row.sign * row.scale * quantile[j];
        }
        /* The derivative of the quantile with respect to the bound. */
        if (score) PEER_SIMD for (ptrdiff_t j = 0; j < w; j++)
            slope[j] = uniform[j] * peer_exp(0.5 * (quantile[j] - bound[j]) * (quantile[j] + bound[j]));
        for (ptrdiff_t j = 0; deep && j < w; j++) {
            if (!(bound[j] < GHK_DEEP)) continue;
            const double q = ghk_deep_quantile(bound[j], uniform[j]);
            error[j] = row.carry * previous[j] - row.sign * row.scale * q;
            slope[j] = gm_norm_scaled_tail(-q) / factor[j];
        }
    }
}

/* `share` is the derivative of the log-likelihood with respect to each draw's log weight. */
GM_INLINE void ghk_backward(const peer_row *rows, ptrdiff_t n, ptrdiff_t w, double *work, peer_score *score) {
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
        for (ptrdiff_t j = 0; j < w; j += PEER_LANES) PEER_EACH_LANE {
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
    ghk_forward(rows, n, draws, work, score != NULL);
    for (ptrdiff_t j = draws->draws; j < w; j++) share[j] = -HUGE_VAL;
    *loglike = peer_normalize(share, w) - log(m);
    if (draws->bias_adjust) {
        /* s^2 / (2 m mean^2), written in the weights' shares. */
        double squares = 0.0;
        for (ptrdiff_t j = 0; j < w; j++) squares += share[j] * share[j];
        *loglike += (m * squares - 1.0) / (2.0 * (m - 1.0));
        PEER_SIMD for (ptrdiff_t j = 0; j < w; j++) share[j] *= 1.0 + m / (m - 1.0) * (share[j] - squares);
    }
    if (score) ghk_backward(rows, n, w, work, score);
}

GM_DISPATCH(ghk_subject, ghk_body,
            (const peer_row *rows, ptrdiff_t n, const ghk_draws *draws, double *work, double *loglike,
             peer_score *score),
            (rows, n, draws, work, loglike, score))

#endif
