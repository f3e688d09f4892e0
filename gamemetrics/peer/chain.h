/* What both integration methods share: a subject's choices as a chain of truncated normals. */
#ifndef GAMEMETRICS_PEER_CHAIN_H
#define GAMEMETRICS_PEER_CHAIN_H

#include "vecmath.h"

/* The choice says that sign * (index + loading * effect + e) > 0, where e = carry * (previous e) + scale * v.
 * `linked` is 0 where e starts anew, as in a subject's first row; carry is then 0 too. */
typedef struct {
    double index, sign, loading, carry, scale, linked;
} peer_row;

/* Derivatives of the subject's log-likelihood with respect to one row's entries. */
typedef struct {
    double index, loading, carry, scale;
} peer_score;

/* Draws and nodes are processed this many at a time. Sums are kept per lane, which vectorises without reordering. */
#define PEER_LANES 8

/* Marks a loop whose iterations are independent. GCC would unroll short ones before it could vectorise them. */
#if defined(__clang__)
#define PEER_SIMD _Pragma("clang loop vectorize(assume_safety)")
#elif defined(__GNUC__) && __GNUC__ >= 8
#define PEER_SIMD _Pragma("GCC ivdep") _Pragma("GCC unroll 1")
#else
#define PEER_SIMD
#endif
#define PEER_EACH_LANE PEER_SIMD for (int l = 0; l < PEER_LANES; l++)

GM_INLINE double peer_lane_sum(const double *lanes) {
    double total = 0.0;
    for (int l = 0; l < PEER_LANES; l++) total += lanes[l];
    return total;
}

/* exp(x) for x <= 700, stopping short of subnormal numbers, which are slow. */
GM_INLINE double peer_exp(double x) { return gm_exp_unchecked(x < -600.0 ? -600.0 : x); }

/* Turns logs of weights into shares that sum to 1, and returns the log of their sum. NaN counts as no weight. */
GM_INLINE double peer_normalize(double *weights, ptrdiff_t n) {
    double top = -HUGE_VAL, tops[PEER_LANES], sums[PEER_LANES] = {0.0};
    PEER_EACH_LANE tops[l] = top;
    for (ptrdiff_t j = 0; j < n; j += PEER_LANES)
        PEER_EACH_LANE tops[l] = weights[j + l] > tops[l] ? weights[j + l] : tops[l];
    for (int l = 0; l < PEER_LANES; l++) top = tops[l] > top ? tops[l] : top;
    for (ptrdiff_t j = 0; j < n; j += PEER_LANES) PEER_EACH_LANE {
        const double below = weights[j + l] - top, weight = peer_exp(below);
        weights[j + l] = below > -300.0 ? weight : 0.0;
        sums[l] += weights[j + l];
    }
    const double total = peer_lane_sum(sums), inverse = 1.0 / total;
    PEER_SIMD for (ptrdiff_t j = 0; j < n; j++) weights[j] *= inverse;
    return top + log(total);
}

#endif
