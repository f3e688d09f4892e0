"""The GHK log-likelihood of a balanced panel without this package: in vectorised NumPy, and by gretl."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import special

GRETL_SCRIPT = """
matrix C = mread("{folder}/cholesky.csv")
matrix A = mread("{folder}/lower.csv")
matrix B = mread("{folder}/upper.csv")
A = A .< -1e9 ? -$huge : A
B = B .> 1e9 ? $huge : B
matrix U = halton(rows(C), {draws})
loop {calls} --quiet
    matrix P = ghk(C, A, B, U)
endloop
printf "loglike %.6f\\n", sum(log(P))
"""


def numpy_ghk(index, sign, sigma, rho, effects, uniforms):
    """The value alone, for subjects by periods, from stored draws; a product suffices for so few periods."""
    level, error, weight = sigma * effects, 0.0, 1.0
    for t in range(index.shape[1]):
        carried, d = rho * error, sign[:, t, None]
        chance = special.ndtr(d * (index[:, t, None] + level + carried))
        weight = weight * chance
        if t + 1 < index.shape[1]:
            error = carried - d * special.ndtri(uniforms[t] * chance)
    return np.log(weight.mean(axis=1)).sum()


def gretl_ghk(index, sign, sigma, rho, draws, calls=20):
    """The processor time of one call of gretl's ghk(), on one thread and without start-up, and its log-likelihood."""
    lag = np.subtract.outer(*[np.arange(index.shape[1])] * 2)
    moving_average = np.tril(rho ** np.abs(lag))
    matrices = {
        "cholesky": np.linalg.cholesky(moving_average @ moving_average.T + sigma**2),
        "lower": np.where(sign > 0, -index, -1e10),
        "upper": np.where(sign > 0, 1e10, -index),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in matrices.items():
            np.savetxt(Path(folder, f"{name}.csv"), matrix, delimiter=",")

        def run(calls):
            script, before = Path(folder, "ghk.inp"), os.times()
            script.write_text(GRETL_SCRIPT.format(folder=folder, draws=draws, calls=calls))
            environment = {**os.environ, "OMP_NUM_THREADS": "1"}
            output = subprocess.run(["gretlcli", "-b", script], env=environment, capture_output=True, check=True)
            after = os.times()
            used = after.children_user + after.children_system - before.children_user - before.children_system
            return used, float(re.search(rb"^loglike (\S+)", output.stdout, re.MULTILINE).group(1))

        (one, _), (many, loglike) = run(1), run(1 + calls)
    return (many - one) / calls, loglike
