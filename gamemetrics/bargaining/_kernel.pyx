"""Belief learning: the tallies of votes, and the log-likelihood and score of the proposals.

A state is a sequence of observed votes under one set of parameters. In a state, the belief in type j is
(kept * w0 + passed) / (kept * s0 + seen), where ``kept`` is what was left of the prior, and ``passed`` and ``seen``
were the discounted counts, when j was last voted on. Later forgetting scales both weights alike, so it waits in
``owed`` until the next vote on j. The denominator is therefore positive also at delta = 1.
"""

import numpy as np

cdef extern from "choice.h" nogil:
    enum: LANES
    int gm_simd_limit(int limit)
    void probit_lanes(
        const double* gap, Py_ssize_t rivals, const double* node, const double* log_weight, Py_ssize_t n_nodes,
        double* work, double* log_p, double* slope
    )
    void logit_lanes(const double* gap, Py_ssize_t rivals, double* log_p, double* slope)

# The columns of theta and of the scores. After the weights may come inertia, then a constant for all types but the first.
cdef enum:
    DELTA = 0
    LAMBDA = 1
    STRENGTH = 2
    WEIGHTS = 3

# The entries of a tally. The derivative of each with respect to delta lies SLOPE further on.
cdef enum:
    KEPT = 0
    PASSED = 1
    SEEN = 2
    OWED = 3
    SLOPE = 4


def limit_simd(int limit):
    """Use the best instruction set up to ``limit`` (0 portable, 1 AVX2, 2 AVX-512), and return it."""
    return gm_simd_limit(limit)


cdef inline void observe(const double* old, double* new, double delta, double passed, double seen) noexcept nogil:
    """One type's tally after one more period."""
    cdef double owed = old[OWED] * (1 - delta), owed_slope = old[OWED + SLOPE] * (1 - delta) - old[OWED]
    cdef int k
    if seen == 0:
        for k in range(2 * SLOPE):
            new[k] = old[k]
        new[OWED], new[OWED + SLOPE] = owed, owed_slope
        return
    for k in range(OWED):
        new[k], new[k + SLOPE] = owed * old[k], owed * old[k + SLOPE] + owed_slope * old[k]
    new[PASSED] += passed
    new[SEEN] += seen
    new[OWED], new[OWED + SLOPE] = 1, 0


def tallies(
    const double[:, ::1] theta,
    const Py_ssize_t[::1] profile,
    const Py_ssize_t[::1] parent,
    const Py_ssize_t[::1] news,
    const double[:, :, ::1] votes,
):
    """Each state's tally of each type.

    State s has the parameters ``theta[profile[s]]``. It follows the earlier state ``parent[s]`` (-1 for the prior) by
    a period in which ``votes[news[s], j]`` = (passed, seen) for type j.
    """
    cdef Py_ssize_t s, j, k, n_states = parent.shape[0], n_types = votes.shape[1]
    if profile.shape[0] != n_states or news.shape[0] != n_states or votes.shape[2] != 2:
        raise ValueError("The arrays that describe the states do not match.")
    result = np.empty((n_states, n_types, 2 * SLOPE))
    cdef double[:, :, ::1] tally = result
    with nogil:
        for s in range(n_states):
            for j in range(n_types):
                if parent[s] >= 0:
                    observe(
                        &tally[parent[s], j, 0], &tally[s, j, 0], theta[profile[s], DELTA],
                        votes[news[s], j, 0], votes[news[s], j, 1],
                    )
                else:
                    for k in range(2 * SLOPE):
                        tally[s, j, k] = k == KEPT or k == OWED
    return result


cdef inline void choose(
    const double[:, ::1] gap, const double[:, ::1] rule, double[::1] work, double* log_p, double[:, ::1] slope
) noexcept nogil:
    """Probit with the nodes and log weights in ``rule``; logit if it has none."""
    if rule.shape[1]:
        probit_lanes(&gap[0, 0], gap.shape[0], &rule[0, 0], &rule[1, 0], rule.shape[1], &work[0], log_p, &slope[0, 0])
    else:
        logit_lanes(&gap[0, 0], gap.shape[0], log_p, &slope[0, 0])


def log_probabilities(const double[:, ::1] index, const double[:, ::1] rule):
    """The log probability of each type, for each row of expected utilities over lambda."""
    cdef Py_ssize_t n_types = index.shape[1], n_items = index.shape[0] * n_types, block, i, k, row, chosen, size
    if n_types < 2 or rule.shape[0] != 2:
        raise ValueError("A choice needs two types, and a rule its nodes and weights.")
    result = np.empty((index.shape[0], n_types))
    cdef double[:, ::1] out = result, gap = np.zeros((n_types - 1, LANES)), slope = np.empty((n_types - 1, LANES))
    cdef double[::1] work = np.empty(rule.shape[1] * n_types * LANES)
    cdef double log_p[LANES]
    with nogil:
        for block in range((n_items + LANES - 1) // LANES):
            size = min(<Py_ssize_t>LANES, n_items - block * LANES)
            for i in range(size):
                row, chosen = (block * LANES + i) // n_types, (block * LANES + i) % n_types
                for k in range(n_types - 1):
                    gap[k, i] = index[row, chosen] - index[row, k + (k >= chosen)]
            choose(gap, rule, work, log_p, slope)
            for i in range(size):
                out[(block * LANES + i) // n_types, (block * LANES + i) % n_types] = log_p[i]
    return result


def criterion(
    const double[:, ::1] theta,
    const double[:, ::1] strength,
    const double[::1] utility,
    const double[:, :, ::1] tally,
    const Py_ssize_t[::1] profile,
    const Py_ssize_t[::1] state,
    const Py_ssize_t[::1] choice,
    const Py_ssize_t[::1] previous,
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] target,
    Py_ssize_t n_targets,
    const double[:, ::1] rule,
    bint score,
):
    """Log-likelihoods (target x node) and, if ``score``, their derivatives (target x node x column of theta).

    Case c is the proposal ``choice[c]`` in ``state[c]``, after the subject's own ``previous[c]`` (-1 for none). It is
    computed once for each initial strength in its profile's row of ``strength``, which replaces theta's, and added to
    each of ``target[starts[c]:starts[c + 1]]``.
    """
    cdef Py_ssize_t n_types = utility.shape[0], n_nodes = strength.shape[1], n_values = theta.shape[1]
    cdef Py_ssize_t n_items = state.shape[0] * n_nodes, block, size, i, j, k, c, q, t, chosen, own
    cdef Py_ssize_t inertia = WEIGHTS + n_types
    cdef bint habit = n_values == inertia + n_types
    if (
        n_types < 2 or not (habit or n_values == inertia) or previous.shape[0] != state.shape[0]
        or tally.shape[1] != n_types or tally.shape[2] != 2 * SLOPE
        or strength.shape[0] != theta.shape[0] or profile.shape[0] != tally.shape[0] or rule.shape[0] != 2
        or choice.shape[0] != state.shape[0] or starts.shape[0] != state.shape[0] + 1
    ):
        raise ValueError("The arrays that describe the choices do not match.")
    terms_array = np.zeros((n_targets, n_nodes))
    scores_array = np.zeros((n_targets if score else 0, n_nodes, n_values))
    cdef double[:, ::1] terms = terms_array
    cdef double[:, :, ::1] scores = scores_array
    cdef double[:, ::1] gap = np.zeros((n_types - 1, LANES)), slope = np.empty((n_types - 1, LANES))
    cdef double[:, ::1] belief = np.empty((LANES, n_types)), inverse = np.empty((LANES, n_types))
    cdef double[::1] work = np.empty(rule.shape[1] * n_types * LANES), gradient = np.empty(n_values), value = np.empty(n_types)
    cdef double log_p[LANES]
    cdef Py_ssize_t cases[LANES]
    cdef Py_ssize_t nodes[LANES]
    cdef const double* one
    cdef const double* weights
    cdef double* out
    cdef double s0, precision, pull, push, by_delta, by_lambda, by_strength
    with nogil:
        for block in range((n_items + LANES - 1) // LANES):
            size = min(<Py_ssize_t>LANES, n_items - block * LANES)
            c, q = block * LANES // n_nodes, block * LANES % n_nodes
            for i in range(size):
                cases[i], nodes[i], own, chosen = c, q, profile[state[c]], choice[c]
                s0, precision, weights = strength[own, q], 1 / theta[own, LAMBDA], &theta[own, WEIGHTS]
                for j in range(n_types):
                    one = &tally[state[c], j, 0]
                    inverse[i, j] = 1 / (one[KEPT] * s0 + one[SEEN])
                    belief[i, j] = (one[KEPT] * weights[j] + one[PASSED]) * inverse[i, j]
                    value[j] = utility[j] * belief[i, j]
                if habit:
                    for j in range(1, n_types):
                        value[j] += theta[own, inertia + j]
                    if previous[c] >= 0:
                        value[previous[c]] += theta[own, inertia]
                for k in range(n_types - 1):
                    gap[k, i] = (value[chosen] - value[k + (k >= chosen)]) * precision
                q += 1
                if q == n_nodes:
                    c, q = c + 1, 0
            choose(gap, rule, work, log_p, slope)
            for i in range(size):
                c, q = cases[i], nodes[i]
                for t in range(starts[c], starts[c + 1]):
                    terms[target[t], q] += log_p[i]
                if not score:
                    continue
                own, chosen = profile[state[c]], choice[c]
                s0, precision, weights = strength[own, q], 1 / theta[own, LAMBDA], &theta[own, WEIGHTS]
                pull = by_delta = by_lambda = by_strength = 0
                for k in range(n_types - 1):
                    pull += slope[k, i]
                    by_lambda -= slope[k, i] * gap[k, i]
                for j in range(n_types):
                    one = &tally[state[c], j, 0]
                    # The derivative with respect to the value of type j, then to the numerator of the belief in it.
                    value[j] = (pull if j == chosen else -slope[j - (j > chosen), i]) * precision
                    push = value[j] * utility[j] * inverse[i, j]
                    gradient[WEIGHTS + j] = push * one[KEPT]
                    by_strength -= push * one[KEPT] * belief[i, j]
                    by_delta += push * (
                        one[KEPT + SLOPE] * (weights[j] - belief[i, j] * s0)
                        + one[PASSED + SLOPE] - belief[i, j] * one[SEEN + SLOPE]
                    )
                gradient[DELTA], gradient[LAMBDA], gradient[STRENGTH] = by_delta, by_lambda * precision, by_strength
                if habit:
                    gradient[inertia] = value[previous[c]] if previous[c] >= 0 else 0
                    for j in range(1, n_types):
                        gradient[inertia + j] = value[j]
                for t in range(starts[c], starts[c + 1]):
                    out = &scores[target[t], q, 0]
                    for k in range(n_values):
                        out[k] += gradient[k]
    return terms_array, scores_array if score else None
