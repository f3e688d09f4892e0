"""Sizes beyond which a request is taken for a mistake, because it would run out of memory or time."""

import math

from gamemetrics.hmm.layout import Layout
from gamemetrics.hmm.states import WHAT_STATES_COUNTS

# Free probabilities in one subject's tables. Up to the first number a search is quick whatever the data.
_FEW_PROBABILITIES, _MOST_PROBABILITIES = 100, 1000
_MOST_CHAINS, _MOST_SWEEPS, _MOST_KEPT = 1000, 10**8, 250_000_000


def check_size(layout: Layout, n_free: int, n_choices: float = math.inf) -> None:
    """Refuse more free probabilities than a search can handle, or than the choices can tell."""
    too_few = n_free > max(_FEW_PROBABILITIES, n_choices / 2)
    if too_few or n_free > _MOST_PROBABILITIES:
        beyond = f"{n_choices:,.0f} choices can tell" if too_few else f"the limit of {_MOST_PROBABILITIES:,}"
        raise ValueError(
            f"{layout.n_states} states with {layout.n_actions} actions have {n_free:,} free probabilities, more than "
            f"{beyond}. {WHAT_STATES_COUNTS} Or pass transitions='none', hold some with fixed=, or group the actions."
        )


def check_sampler(settings: dict[str, int], width: int) -> None:
    """Refuse chains that would not end, or whose draws of ``width`` numbers would not fit in memory."""
    chains, draws, burn, thin = (int(settings[key]) for key in ("chains", "draws", "burn", "thin"))
    if chains > _MOST_CHAINS:
        raise ValueError(f"chains={chains:,} is beyond the limit of {_MOST_CHAINS}. Did you mean draws=?")
    if (kept := chains * draws * width) > _MOST_KEPT:
        raise ValueError(
            f"draws={draws:,} in each of {chains} chains would take {8 * kept / 1e9:,.1f} GB, beyond the limit of "
            f"{8 * _MOST_KEPT / 1e9:g} GB. A few thousand draws usually do; for longer chains raise thin instead."
        )
    if (sweeps := chains * (burn + draws * thin)) > _MOST_SWEEPS:
        raise ValueError(
            f"chains * (burn + draws * thin) is {sweeps:,} sweeps, beyond the limit of {_MOST_SWEEPS:,}. draws counts "
            "those that are kept after thinning, and all three count for each chain. Lower them."
        )
