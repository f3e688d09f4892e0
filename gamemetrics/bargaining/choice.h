/* The log probability of a chosen type and its derivatives, for LANES choices at a time.
 *
 * `gap[k * LANES + i]` is choice i's advantage over its k-th rival, in units of the noise; `slope` has the same layout.
 * The lanes are the innermost loop, so that everything vectorises. No lane's result depends on another's.
 */
#ifndef GAMEMETRICS_BARGAINING_CHOICE_H
#define GAMEMETRICS_BARGAINING_CHOICE_H

#include "vecmath.h"

#define LANES 32
#define EACH_LANE for (int i = 0; i < LANES; i++)

/* pdf(z) / cdf(z). `scaled` is cdf(z), for z < 0 without its factor exp(-z^2 / 2), which would underflow. */
GM_INLINE double mills_ratio(double z, double *scaled) {
    const double exponent = -0.5 * z * z, bell = gm_exp_unchecked(exponent < -200.0 ? -200.0 : exponent);
    const double tail = gm_norm_scaled_tail(fabs(z)), rest = 1.0 - tail * bell;
    *scaled = z < 0.0 ? tail : rest;
    return GM_INV_SQRT_2PI * (z < 0.0 ? 1.0 : bell) / *scaled;
}

/* The mode of pdf(x) prod_k cdf(x + gap_k), and the curvature of its logarithm there.
 * The slope of that logarithm is convex and falls, so Newton's steps rise to the mode and never pass it. */
GM_INLINE void find_mode(const double *GM_RESTRICT gap, ptrdiff_t rivals, double *GM_RESTRICT mode,
                         double *GM_RESTRICT curvature) {
    double step[LANES], rise[LANES], bend[LANES];
    EACH_LANE mode[i] = 0.0, step[i] = 1.0, curvature[i] = 1.0;
    for (ptrdiff_t attempt = 0; attempt < rivals + 10; attempt++) {
        int moving = 0;
        EACH_LANE rise[i] = -mode[i], bend[i] = 1.0;
        for (ptrdiff_t k = 0; k < rivals; k++) EACH_LANE {
            double scaled;
            const double z = mode[i] + gap[k * LANES + i], mills = mills_ratio(z, &scaled), own = mills * (mills + z);
            rise[i] += mills;
            bend[i] += z < -1e4 ? 1.0 : own;
        }
        EACH_LANE {
            const double next = rise[i] / bend[i], last = step[i], before = curvature[i], now = bend[i];
            curvature[i] = last > 0.03 ? now : before;
            step[i] = last > 0.03 ? next : 0.0;
            mode[i] += step[i];
        }
        EACH_LANE moving |= step[i] > 0.03;
        if (!moving) break;
    }
}

/* Gauss-Hermite quadrature with the nodes moved to each integrand, so that the error is relative however small the
 * probability is. `log_weight` is for the plain integral; `work` has room for n_nodes * (rivals + 1) * LANES numbers. */
GM_DISPATCH(probit_lanes, probit_body,
            (const double *GM_RESTRICT gap, ptrdiff_t rivals, const double *GM_RESTRICT node,
             const double *GM_RESTRICT log_weight, ptrdiff_t n_nodes, double *GM_RESTRICT work,
             double *GM_RESTRICT log_p, double *GM_RESTRICT slope),
            (gap, rivals, node, log_weight, n_nodes, work, log_p, slope))

static void probit_body(const double *GM_RESTRICT gap, ptrdiff_t rivals, const double *GM_RESTRICT node,
                        const double *GM_RESTRICT log_weight, ptrdiff_t n_nodes, double *GM_RESTRICT work,
                        double *GM_RESTRICT log_p, double *GM_RESTRICT slope) {
    double centre[LANES], width[LANES], top[LANES], total[LANES], x[LANES], exponent[LANES], product[LANES];
    find_mode(gap, rivals, centre, width);
    /* The integrand is steep on the left and long on the right. This shift and width suit that best: they cut the
     * error of nine types by a factor of 100. */
    EACH_LANE centre[i] += 0.6, width[i] = 0.8 / sqrt(width[i]), top[i] = -DBL_MAX, total[i] = 0.0;
    for (ptrdiff_t q = 0; q < n_nodes; q++) {
        double *term = work + q * (rivals + 1) * LANES, *mills = term + LANES;
        EACH_LANE x[i] = centre[i] + width[i] * node[q], exponent[i] = log_weight[q] - 0.5 * x[i] * x[i];
        /* Ten scaled factors cannot underflow. */
        for (ptrdiff_t first = 0; first < rivals; first += 10) {
            EACH_LANE product[i] = 1.0;
            for (ptrdiff_t k = first; k < rivals && k < first + 10; k++) EACH_LANE {
                double scaled;
                const double z = x[i] + gap[k * LANES + i], below = z < 0.0 ? z : 0.0;
                mills[k * LANES + i] = mills_ratio(z, &scaled);
                product[i] *= scaled;
                exponent[i] -= 0.5 * below * below;
            }
            EACH_LANE exponent[i] += gm_log_unchecked(product[i]);
        }
        EACH_LANE term[i] = exponent[i], top[i] = exponent[i] > top[i] ? exponent[i] : top[i];
    }
    for (ptrdiff_t k = 0; k < rivals * LANES; k++) slope[k] = 0.0;
    for (ptrdiff_t q = 0; q < n_nodes; q++) {
        const double *term = work + q * (rivals + 1) * LANES, *mills = term + LANES;
        EACH_LANE {
            const double relative = term[i] - top[i];
            product[i] = gm_exp_unchecked(relative < -200.0 ? -200.0 : relative);
            total[i] += product[i];
        }
        for (ptrdiff_t k = 0; k < rivals; k++) EACH_LANE slope[k * LANES + i] += product[i] * mills[k * LANES + i];
    }
    EACH_LANE {
        const double value = top[i] + gm_log(GM_INV_SQRT_2PI * width[i] * total[i]);
        log_p[i] = value > 0.0 ? 0.0 : value;
        total[i] = 1.0 / total[i];
    }
    for (ptrdiff_t k = 0; k < rivals; k++) EACH_LANE slope[k * LANES + i] *= total[i];
}

GM_DISPATCH(logit_lanes, logit_body,
            (const double *GM_RESTRICT gap, ptrdiff_t rivals, double *GM_RESTRICT log_p, double *GM_RESTRICT slope),
            (gap, rivals, log_p, slope))

static void logit_body(const double *GM_RESTRICT gap, ptrdiff_t rivals, double *GM_RESTRICT log_p,
                       double *GM_RESTRICT slope) {
    double least[LANES], total[LANES];
    EACH_LANE least[i] = 0.0;
    for (ptrdiff_t k = 0; k < rivals; k++) EACH_LANE {
        const double own = gap[k * LANES + i];
        least[i] = own < least[i] ? own : least[i];
    }
    EACH_LANE total[i] = gm_exp(least[i]);
    for (ptrdiff_t k = 0; k < rivals; k++) EACH_LANE {
        slope[k * LANES + i] = gm_exp(least[i] - gap[k * LANES + i]);
        total[i] += slope[k * LANES + i];
    }
    EACH_LANE log_p[i] = least[i] - gm_log(total[i]), total[i] = 1.0 / total[i];
    for (ptrdiff_t k = 0; k < rivals; k++) EACH_LANE slope[k * LANES + i] *= total[i];
}

#endif
