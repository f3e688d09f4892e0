"""The EWA recursion: criteria, their scores, and logits.

Everything is in reduced parameters, a row per history: phi, rho, n0, lambda, lambda * delta, and
each action's first-period logit. The state is Y = lambda * N * A, so that logits are Y / N. A first-period
logit below -1e100 stands for minus infinity: the action is never played, however fast attractions decay.
The data may have a `decay` for each row, which multiplies phi and rho in that period, as in self-tuning EWA.

A history takes three passes: the recursion gives all its logits, the choice rule turns them into
residuals (the criterion's derivatives with respect to the logits), and the recursion's derivatives
turn those into scores. Only the middle pass is costly, and it runs along time in vectors.
"""

cimport cython
from libc.string cimport memset

from gamemetrics.numerics.vecmath cimport gm_exp, gm_log

import numpy as np

cdef extern from *:
    """
    #include "vecmath.h"
    GM_DISPATCH(choose, choose_loop, (void *history, double factor), (history, factor))
    GM_DISPATCH(log_score, log_score_loop, (void *history, double factor), (history, factor))
    GM_DISPATCH(add_residuals, add_residuals_loop, (void *history, double a, double b), (history, a, b))
    """
    void choose(void* history, double factor) nogil
    void log_score(void* history, double factor) nogil
    void add_residuals(void* history, double weight, double moment) nogil

cdef enum:
    PHI = 0
    RHO = 1
    N0 = 2
    LAMBDA = 3
    LAMBDA_DELTA = 4
    FIRST = 5
    # Histories are padded with empty periods to whole vectors of this length.
    LANES = 8


cdef struct History:
    const double* theta
    const Py_ssize_t* gap
    const Py_ssize_t* choice
    const double* payoffs
    const double* decay
    Py_ssize_t length, padded, n_actions, width
    # Action x padded period. `behind` is the logit less the period's largest, `chosen` is 0 or 1.
    double* y
    double* logit
    double* behind
    double* chosen
    double* p
    double* residual
    # Per period. `over` is 1 / N, `kept` is the product of the phis over N,
    # and `by_rho` and `by_n0` are derivatives of log N.
    double* over
    double* kept
    double* by_rho
    double* by_n0
    double* used
    double* chosen_behind
    double* total
    double* term


@cython.final
cdef class Histories:
    """The data, and work space for one history at a time. Each call makes its own, so threads share nothing."""

    cdef const double[:, ::1] reduced, payoffs
    cdef const Py_ssize_t[::1] starts, n_actions, gap, choice
    cdef const double[::1] decay
    cdef bint tuned
    cdef double[:, ::1] work
    cdef History one

    def __init__(self, reduced, starts, n_actions, gap, choice, payoffs, decay=None):
        self.reduced, self.starts, self.n_actions = reduced, starts, n_actions
        self.gap, self.choice, self.payoffs = gap, choice, payoffs
        cdef Py_ssize_t h, longest = 0, width = self.payoffs.shape[1]
        for h in range(self.reduced.shape[0]):
            longest = max(longest, self.starts[h + 1] - self.starts[h])
        self.tuned = decay is not None
        self.decay = decay if self.tuned else np.ones(longest)
        self.work = np.zeros((8 + 6 * width, longest + LANES))
        cdef History* s = &self.one
        s.width = width
        s.over, s.kept, s.by_rho, s.by_n0 = &self.work[0, 0], &self.work[1, 0], &self.work[2, 0], &self.work[3, 0]
        s.used, s.chosen_behind = &self.work[4, 0], &self.work[5, 0]
        s.total, s.term = &self.work[6, 0], &self.work[7, 0]
        s.logit, s.behind, s.chosen = &self.work[8, 0], &self.work[8 + width, 0], &self.work[8 + 2 * width, 0]
        s.p, s.residual, s.y = &self.work[8 + 3 * width, 0], &self.work[8 + 4 * width, 0], &self.work[8 + 5 * width, 0]

    cdef History* load(self, Py_ssize_t h) noexcept nogil:
        """History h, with its logits and choices filled in and its residuals at zero."""
        cdef History* s = &self.one
        cdef Py_ssize_t first = self.starts[h]
        s.theta, s.n_actions, s.length = &self.reduced[h, 0], self.n_actions[h], self.starts[h + 1] - first
        s.gap, s.choice, s.payoffs = &self.gap[first], &self.choice[first], &self.payoffs[first, 0]
        s.decay = &self.decay[first if self.tuned else 0]
        s.padded = (s.length + LANES - 1) // LANES * LANES
        fill_weights(s)
        fill_logits(s)
        fill_choices(s)
        memset(s.residual, 0, s.n_actions * s.padded * sizeof(double))
        return s


cdef void fill_weights(History* s) noexcept nogil:
    cdef Py_ssize_t t, _
    cdef double phi = s.theta[PHI], rho = s.theta[RHO], weight = s.theta[N0]
    cdef double weight_rho = 0, rho_power = 1, phi_power = 1, over, decay
    # The first period's logits are parameters themselves, whatever N is.
    s.over[0] = s.kept[0] = s.by_rho[0] = s.by_n0[0] = 0
    for t in range(1, s.length):
        decay = s.decay[t - 1]
        for _ in range(s.gap[t] + 1):
            weight_rho = rho * decay * weight_rho + decay * weight
            weight = rho * decay * weight + 1
            # Cut off before the powers turn denormal, which is slow.
            rho_power = rho_power * (rho * decay) if rho_power > 1e-150 else 0
            phi_power = phi_power * (phi * decay) if phi_power * phi_power > 1e-300 else 0
            decay = 1
        over = 1 / weight
        s.over[t], s.kept[t], s.by_rho[t], s.by_n0[t] = over, phi_power * over, weight_rho * over, rho_power * over


cdef void fill_logits(History* history) noexcept nogil:
    cdef History s = history[0]
    cdef Py_ssize_t j, t, c, _, n = s.padded
    cdef double phi = s.theta[PHI], forgone = s.theta[LAMBDA_DELTA], earned = s.theta[LAMBDA], keep
    cdef const double* payoffs
    for j in range(s.n_actions):
        s.y[j * n] = s.theta[N0] * s.theta[FIRST + j]
    for t in range(1, s.length):
        payoffs, c, keep = s.payoffs + (t - 1) * s.width, s.choice[t - 1], phi * s.decay[t - 1]
        for j in range(s.n_actions):
            s.y[j * n + t] = keep * s.y[j * n + t - 1] + forgone * payoffs[j]
        if c >= 0:
            s.y[c * n + t] = keep * s.y[c * n + t - 1] + earned * payoffs[c]
        for _ in range(s.gap[t]):
            for j in range(s.n_actions):
                s.y[j * n + t] *= phi
    for j in range(s.n_actions):
        s.logit[j * n] = s.theta[FIRST + j]
        for t in range(1, s.length):
            s.logit[j * n + t] = s.y[j * n + t] * s.over[t]
        if s.theta[FIRST + j] < -1e100:
            for t in range(s.length):
                s.logit[j * n + t], s.y[j * n + t] = s.theta[FIRST + j], 0
        for t in range(s.length, n):
            s.logit[j * n + t] = 0


cdef void fill_choices(History* s) noexcept nogil:
    cdef Py_ssize_t j, t, n = s.padded
    cdef double* top = s.total
    for t in range(n):
        top[t], s.used[t], s.chosen_behind[t] = s.logit[t], 0, 0
    for j in range(1, s.n_actions):
        for t in range(n):
            top[t] = max(top[t], s.logit[j * n + t])
    for j in range(s.n_actions):
        for t in range(n):
            s.behind[j * n + t], s.chosen[j * n + t] = s.logit[j * n + t] - top[t], 0
    for t in range(s.length):
        j = s.choice[t]
        if j >= 0:
            s.used[t], s.chosen[j * n + t], s.chosen_behind[t] = 1, 1, s.behind[j * n + t]


cdef void choose_loop "choose_loop"(void* history, double factor) noexcept nogil:
    """Choice probabilities, as p / total, when `factor` multiplies all logits."""
    cdef History s = (<History*>history)[0]
    cdef Py_ssize_t j, t, n = s.padded
    for t in range(s.n_actions * n):
        s.p[t] = gm_exp(factor * s.behind[t])
    for t in range(n):
        s.total[t] = s.p[t] + s.p[n + t] if s.n_actions > 1 else s.p[t]
    for j in range(2, s.n_actions):
        for t in range(n):
            s.total[t] += s.p[j * n + t]


cdef void log_score_loop "log_score_loop"(void* history, double factor) noexcept nogil:
    """Each choice's log probability, after `choose`."""
    cdef History s = (<History*>history)[0]
    cdef Py_ssize_t t
    for t in range(s.padded):
        s.term[t] = s.used[t] * (factor * s.chosen_behind[t] - gm_log(s.total[t]))


cdef void add_residuals_loop "add_residuals_loop"(void* history, double weight, double moment) noexcept nogil:
    """After `choose`, add `weight` times the log score's residuals, and to `term` `moment` times its slope in the factor."""
    cdef History s = (<History*>history)[0]
    cdef Py_ssize_t j, t, n = s.padded
    for t in range(n):
        s.total[t] = s.used[t] / s.total[t]
    for j in range(s.n_actions):
        for t in range(n):
            s.p[j * n + t] = s.chosen[j * n + t] - s.p[j * n + t] * s.total[t]
    for t in range(s.n_actions * n):
        s.residual[t] += weight * s.p[t]
    for j in range(s.n_actions if moment != 0 else 0):
        for t in range(n):
            s.term[t] += moment * s.p[j * n + t] * s.behind[j * n + t]


cdef void quadratic_score(History* s) noexcept nogil:
    """After `choose`, minus half of each choice's squared distance from the probabilities, and its residuals."""
    cdef Py_ssize_t j, t, at
    cdef double mean, miss, scale
    for t in range(s.length):
        s.term[t], mean, scale = 0, 0, s.used[t] / s.total[t]
        for j in range(s.n_actions):
            at = j * s.padded + t
            s.p[at] *= scale
            miss = s.chosen[at] - s.p[at]
            s.term[t] -= miss * miss / 2
            mean += miss * s.p[at]
        for j in range(s.n_actions):
            at = j * s.padded + t
            s.residual[at] = s.p[at] * (s.chosen[at] - s.p[at] - mean)


cdef void row_scores(History* s, double* scores) noexcept nogil:
    """Each period's residuals times the logits' derivatives, which are carried forward with the recursion."""
    cdef Py_ssize_t j, t, at, _
    cdef double phi = s.theta[PHI], y, y_phi, earned, forgone, payoff, own, r, keep
    cdef double* out
    for j in range(s.n_actions):
        y_phi = earned = forgone = 0
        scores[FIRST + j] = s.residual[j * s.padded]
        for t in range(1, s.length):
            at, payoff = j * s.padded + t, s.payoffs[(t - 1) * s.width + j]
            own, keep = payoff * s.chosen[at - 1], phi * s.decay[t - 1]
            y = keep * s.y[at - 1] + s.theta[LAMBDA] * own + s.theta[LAMBDA_DELTA] * (payoff - own)
            y_phi = keep * y_phi + s.decay[t - 1] * s.y[at - 1]
            earned, forgone = keep * earned + own, keep * forgone + (payoff - own)
            for _ in range(s.gap[t]):
                y_phi, y, earned, forgone = phi * y_phi + y, phi * y, phi * earned, phi * forgone
            r, out = s.residual[at], scores + t * (FIRST + s.width)
            out[PHI] += r * s.over[t] * y_phi
            out[RHO] -= r * s.behind[at] * s.by_rho[t]
            out[N0] += r * (s.theta[FIRST + j] * s.kept[t] - s.behind[at] * s.by_n0[t])
            out[LAMBDA] += r * s.over[t] * earned
            out[LAMBDA_DELTA] += r * s.over[t] * forgone
            out[FIRST + j] = r * s.theta[N0] * s.kept[t]


cdef void total_score(History* history, double* out) noexcept nogil:
    """The sum of `row_scores` at a third of the cost, by carrying derivatives with respect to Y backward."""
    cdef History s = history[0]
    cdef Py_ssize_t j, t, c, n = s.padded
    cdef double phi = s.theta[PHI], by_phi = 0, by_rho = 0, by_n0 = 0, earned = 0, everything = 0
    cdef double by_y, by_y_phi, by_gain, by_size, power, slope, before, decay
    # What the following period kept of Y.
    cdef double keep = 0
    cdef double* carried = s.p
    cdef const double* payoffs
    for j in range(s.n_actions):
        carried[j] = 0
    for t in range(s.length - 1, 0, -1):
        payoffs, c = s.payoffs + (t - 1) * s.width, s.choice[t - 1]
        by_y_phi = by_gain = by_size = 0
        power, slope, decay = 1, 0, s.decay[t - 1]
        for j in range(s.gap[t]):
            power, slope = phi * power, phi * slope + power
        for j in range(s.n_actions):
            by_y = keep * carried[j] + s.residual[j * n + t] * s.over[t]
            if slope != 0:
                before = phi * decay * s.y[j * n + t - 1] + s.theta[LAMBDA + (j != c)] * payoffs[j]
                by_y_phi += by_y * slope * before
            carried[j] = by_y = by_y * power
            by_y_phi += by_y * (decay * s.y[j * n + t - 1])
            by_gain += by_y * payoffs[j]
            by_size += s.residual[j * n + t] * s.behind[j * n + t]
        by_phi, everything, keep = by_phi + by_y_phi, everything + by_gain, phi * decay
        by_rho, by_n0 = by_rho - by_size * s.by_rho[t], by_n0 - by_size * s.by_n0[t]
        if c >= 0:
            earned += carried[c] * payoffs[c]
    for j in range(s.n_actions):
        out[FIRST + j] = s.residual[j * n] + keep * carried[j] * s.theta[N0]
        by_n0 += keep * carried[j] * s.theta[FIRST + j]
    out[PHI], out[RHO], out[N0], out[LAMBDA], out[LAMBDA_DELTA] = by_phi, by_rho, by_n0, earned, everything - earned


cdef inline double add_up(const double* terms, Py_ssize_t n) noexcept nogil:
    """Four running sums, so that the additions need not wait for each other."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t t
    for t in range(0, n - 3, 4):
        a, b, c, d = a + terms[t], b + terms[t + 1], c + terms[t + 2], d + terms[t + 3]
    for t in range(n - n % 4, n):
        a += terms[t]
    return (a + b) + (c + d)


def criterion(reduced, tuple data, bint squared, bint score, bint by_row):
    """Terms and scores (unit x reduced parameter), a unit being a history or a row.

    ``data`` is (starts, n_actions, gap, choice, payoffs) and optionally decay, with payoffs of zero where
    there is no choice. ``squared`` replaces the log probability by minus half the squared distance to the choice.
    """
    cdef Histories panel = Histories(reduced, *data)
    cdef Py_ssize_t h, t, size = panel.reduced.shape[1]
    cdef Py_ssize_t n_units = panel.choice.shape[0] if by_row else panel.reduced.shape[0]
    terms_out, scores_out = np.empty(n_units), np.zeros((n_units if score else 0, size))
    cdef double[::1] terms = terms_out
    cdef double[:, ::1] scores = scores_out
    cdef History* s
    with nogil:
        for h in range(panel.reduced.shape[0]):
            s = panel.load(h)
            choose(s, 1)
            if squared:
                quadratic_score(s)
            else:
                log_score(s, 1)
                if score:
                    add_residuals(s, 1, 0)
            if by_row:
                for t in range(s.length):
                    terms[panel.starts[h] + t] = s.term[t]
                if score:
                    row_scores(s, &scores[panel.starts[h], 0])
            else:
                terms[h] = add_up(s.term, s.length)
                if score:
                    total_score(s, &scores[h, 0])
    return terms_out, scores_out if score else None


def conditional(reduced, tuple data, const double[:, ::1] factors, bint by_row):
    """Log-likelihoods (unit x node) when ``factors`` (history x node) multiply all logits."""
    cdef Histories panel = Histories(reduced, *data)
    cdef Py_ssize_t h, q, t
    result = np.empty((panel.choice.shape[0] if by_row else panel.reduced.shape[0], factors.shape[1]))
    cdef double[:, ::1] out = result
    cdef History* s
    with nogil:
        for h in range(panel.reduced.shape[0]):
            s = panel.load(h)
            for q in range(factors.shape[1]):
                choose(s, factors[h, q])
                log_score(s, factors[h, q])
                if by_row:
                    for t in range(s.length):
                        out[panel.starts[h] + t, q] = s.term[t]
                else:
                    out[h, q] = add_up(s.term, s.length)
    return result


def mixed_score(reduced, tuple data, const double[:, ::1] factors, const double[:, ::1] weights, const double[::1] nodes):
    """Each history's scores, averaged over nodes with ``weights`` (history x node).

    The last column is the score of sigma, where a factor is exp(sigma * node).
    """
    cdef Histories panel = Histories(reduced, *data)
    cdef Py_ssize_t h, q, size = panel.reduced.shape[1]
    result = np.zeros((panel.reduced.shape[0], size + 1))
    cdef double[:, ::1] scores = result
    cdef History* s
    cdef double weight
    with nogil:
        for h in range(panel.reduced.shape[0]):
            s = panel.load(h)
            memset(s.term, 0, s.padded * sizeof(double))
            for q in range(factors.shape[1]):
                # A subject's choices rule out most nodes. Written so that NaN is passed on.
                if not weights[h, q] < 1e-16:
                    weight = weights[h, q] * factors[h, q]
                    choose(s, factors[h, q])
                    add_residuals(s, weight, weight * nodes[q])
            total_score(s, &scores[h, 0])
            scores[h, size] = add_up(s.term, s.length)
    return result


def logits(reduced, tuple data):
    """lambda times the attractions before each row's choice; minus infinity beyond a role's actions."""
    cdef Histories panel = Histories(reduced, *data)
    result = np.full((panel.payoffs.shape[0], panel.payoffs.shape[1]), -np.inf)
    cdef double[:, ::1] out = result
    cdef Py_ssize_t h, t, j
    cdef History* s
    with nogil:
        for h in range(panel.reduced.shape[0]):
            s = panel.load(h)
            for t in range(s.length):
                for j in range(s.n_actions):
                    out[panel.starts[h] + t, j] = s.logit[j * s.padded + t]
    return result
