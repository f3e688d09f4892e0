"""The GHK simulator's draws, which depend on the seed and the subject's label and on nothing else."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from gamemetrics.core.exceptions import plain
from gamemetrics.core.typing import Array
from gamemetrics.peer import _kernel

DEFAULT_DRAWS = 1024
_BITS = 32


class Draws:
    """Uniform draws as 32-bit fractions: for each subject a dimension for the effect, then one per choice.

    Sobol points are stored once, linearly scrambled, and each subject gets its own random digital shift of them. That
    makes subjects' simulation errors independent at no cost in memory. Pseudo-random points are stored in full.
    """

    def __init__(self, labels: Sequence[Any], starts: Array, n_draws: int, sampler: str, seed: str) -> None:
        self.starts, self.n_draws, self.shared = starts, n_draws, sampler == "sobol"
        dimensions, width = np.diff(starts) + 1, _width(n_draws)
        keys = [f"{seed} subject {plain(label)!r}" for label in labels]
        if self.shared:
            self.points = _sobol(int(dimensions.max()), n_draws, seed)
            self.shifts = np.concatenate([_random_bits(key, n) for key, n in zip(keys, dimensions, strict=True)])
        else:
            self.shifts = np.zeros(dimensions.sum(), dtype=np.uint32)
            self.points = np.zeros((len(self.shifts), width), dtype=np.uint32)
            for key, n, end in zip(keys, dimensions, np.cumsum(dimensions), strict=True):
                self.points[end - n : end, :n_draws] = _random_bits(key, n * n_draws).reshape(n, n_draws)

    def loglike(self, chain: Array, score: bool, bias_adjust: bool) -> tuple[Array, Array]:
        """Each subject's simulated log-likelihood and each row's derivatives."""
        return _kernel.ghk(chain, self.starts, self.points, self.shifts, self.shared, self.n_draws, bias_adjust, score)


def _width(n_draws: int) -> int:
    return -(-n_draws // _kernel.LANES) * _kernel.LANES


def _random_bits(key: str, n: int) -> Array:
    """A hash's output stream: quicker to start than a generator per subject, and the same in every NumPy version."""
    return np.frombuffer(hashlib.shake_128(key.encode()).digest(4 * int(n)), dtype="<u4").astype(np.uint32)


@lru_cache(maxsize=1)
def _plain_sobol(n_dimensions: int, n_draws: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(n_dimensions, scramble=False).random_base2((_width(n_draws) - 1).bit_length())
    points *= 2.0**_BITS
    return np.ascontiguousarray(points[: _width(n_draws)].T, dtype=np.uint32)


def _sobol(n_dimensions: int, n_draws: int, seed: str) -> Array:
    """Matousek's linear scramble. SciPy's own changes with the number of dimensions, so with the longest subject."""
    points = _plain_sobol(n_dimensions, n_draws)
    noise = _random_bits(f"{seed} scramble", n_dimensions * _BITS).reshape(n_dimensions, _BITS)
    scrambled = points.copy()
    # Each digit flips a random choice of the digits after it. The first 2^k points use only k digits.
    for digit in range((points.shape[1] - 1).bit_length()):
        place = np.uint32(_BITS - 1 - digit)
        scrambled ^= (points >> place & np.uint32(1)) * (noise[:, [digit]] >> np.uint32(digit + 1))
    return scrambled
