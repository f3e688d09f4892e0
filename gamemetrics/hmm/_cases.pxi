# The likelihood of a chain whose symbols are cases: spells that count how often each (mode, action) occurred.
# automata/situations.py explains the terms. A column here is one (mode, action).

from libc.string cimport memcmp, memcpy, memset

# In logarithms, the cap on how much better a state that nobody enters may fit than the others.
cdef double LARGEST = 200
LARGEST_ADVANTAGE = LARGEST


cdef struct Emissions:
    Py_ssize_t n_states
    Py_ssize_t n_columns
    const Py_ssize_t* owner  # each column's state
    double* chances  # each column's probability
    double* logs  # its logarithm, or 0 for a probability of 0


cdef inline double weigh_case(
    const Emissions* e, const double* counts, const double* entered, double* scaled, double* zeros
) noexcept nogil:
    """Each state's probability of the case over the largest that counts, whose logarithm is returned.

    Choices of probability 0 are counted apart, in ``zeros``: a product with exactly one still has a slope in it.
    """
    cdef Py_ssize_t k, j
    cdef double top = -INFINITY
    for k in range(e.n_states):
        scaled[k] = zeros[k] = 0
    for j in range(e.n_columns):
        if e.chances[j] <= 0:
            zeros[e.owner[j]] += counts[j]
        else:
            scaled[e.owner[j]] += counts[j] * e.logs[j]
    for k in range(e.n_states):
        if zeros[k] == 0 and (entered == NULL or entered[k] > 0):
            top = max(top, scaled[k])
    if top == -INFINITY:
        top = 0
    for k in range(e.n_states):
        # In this order, NaN stays NaN.
        scaled[k] = exp(LARGEST if scaled[k] - top > LARGEST else scaled[k] - top)
    return top


def loglike_of_cases(
    const double[:, ::1] tables,
    const Py_ssize_t[::1] starts,
    const int[::1] symbols,
    Py_ssize_t n_states,
    const Py_ssize_t[::1] first_case,
    const double[:, ::1] counts,
    const double[:, ::1] weights,
    const Py_ssize_t[::1] owner,
    bint score,
):
    """As ``loglike``. History h's symbol s is row first_case[h] + s of ``counts``.

    A table times ``weights`` gives the probability of each column of ``counts``, in the state ``owner``.
    """
    cdef Py_ssize_t n = tables.shape[0], width = tables.shape[1], K = n_states, M = owner.shape[0], head = K + K * K
    cdef Py_ssize_t h, t, T, s, k, i, j, S = 1
    if not n == starts.shape[0] - 1 == first_case.shape[0] - 1 or first_case[0] or first_case[n] != counts.shape[0]:
        raise ValueError("Each history needs one table and its cases.")
    if not 0 < M == counts.shape[1] == weights.shape[1] or not head < width == weights.shape[0]:
        raise ValueError("The weights do not fit the tables and the counts.")
    for j in range(M):
        if not 0 <= owner[j] < K:
            raise ValueError("A mode belongs to no state.")
    for h in range(n):
        if first_case[h + 1] <= first_case[h]:
            raise ValueError("A history has no case.")
        S = max(S, first_case[h + 1] - first_case[h])

    cdef Workspace space = Workspace(starts, symbols, K, head + K * S)
    cdef Chain* c = &space.chain
    terms_out, slopes_out = np.empty(n), np.zeros((n if score else 0, width))
    cdef double[::1] terms = terms_out, memory = np.zeros(2 * head + (5 * S + 1) * K + S + 1 + 3 * M)
    cdef double[:, ::1] slopes = slopes_out
    # The plain chain's table for one history, and the slopes in it.
    cdef double* plain = &memory[0]
    cdef double* found = plain + head + K * S
    cdef double* by_symbol = found + head + K * S
    cdef double* scaled = by_symbol + K * (S + 1)
    cdef double* zeros = scaled + K * S
    cdef double* tops = zeros + K * S
    cdef double* by_column = tops + S + 1
    cdef Emissions e = Emissions(K, M, &owner[0], by_column + M, by_column + 2 * M)
    cdef const double* table
    cdef double total
    with nogil:
        for h in range(n):
            table, T = &tables[h, 0], starts[h + 1] - starts[h]
            # Neighbours in a cell have the same strategies.
            if h == 0 or memcmp(table + head, table + head - width, (width - head) * sizeof(double)):
                memset(e.chances, 0, M * sizeof(double))
                for i in range(head, width):
                    for j in range(M):
                        e.chances[j] += table[i] * weights[i, j]
                for j in range(M):
                    e.logs[j] = 0 if e.chances[j] <= 0 else log(e.chances[j])
            memcpy(plain, table, head * sizeof(double))
            for s in range(first_case[h + 1] - first_case[h]):
                # Without any move, a state of share 0 is never entered.
                tops[s] = weigh_case(
                    &e, &counts[first_case[h] + s, 0], table if T == 1 else NULL, scaled + s * K, zeros + s * K
                )
                for k in range(K):
                    plain[head + k * S + s] = scaled[s * K + k] * (zeros[s * K + k] == 0)
            load(c, plain)
            total = forward(c, &symbols[starts[h]], T)
            for t in range(starts[h], starts[h + 1]):
                total += tops[symbols[t]]
            terms[h] = total
            if not (score and total > -INFINITY):
                continue

            backward(c, &symbols[starts[h]], T, found, by_symbol, NULL)
            memcpy(&slopes[h, 0], found, head * sizeof(double))
            memset(by_column, 0, M * sizeof(double))
            for s in range(first_case[h + 1] - first_case[h]):
                for j in range(M):
                    k = owner[j]
                    if zeros[s * K + k] == (e.chances[j] <= 0):
                        by_column[j] += counts[first_case[h] + s, j] * (scaled[s * K + k] * found[head + k * S + s])
            for j in range(M):
                if e.chances[j] > 0:
                    by_column[j] /= e.chances[j]
            for i in range(head, width):
                total = 0
                for j in range(M):
                    total += weights[i, j] * by_column[j]
                slopes[h, i] = total
    return terms_out, slopes_out if score else None
