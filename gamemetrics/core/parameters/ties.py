"""``tied=``: parameters, cells or entries that equal others."""

from collections.abc import Mapping, Sequence
from typing import Any

from gamemetrics.core.exceptions import listing
from gamemetrics.core.parameters.declarations import select


def read_ties(tied: Any, structural: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Ties between whole parameters, and the others, each leading straight to the name that stays."""
    if tied is None:
        return {}, {}
    if not isinstance(tied, Mapping) or not all(isinstance(name, str) for pair in tied.items() for name in pair):
        raise TypeError(f"tied takes a dict of names, such as {{'rho': 'phi'}}, not {tied!r}. For a number use fixed=.")
    pairs: dict[str, str] = {}
    for key, target in tied.items():
        members, targets = select(key, structural) or [key], select(target, structural) or [target]
        if len(targets) > 1:
            # Two families are tied member by member.
            if [name.removeprefix(key) for name in members] != [name.removeprefix(target) for name in targets]:
                raise ValueError(f"tied: {target!r} stands for {listing(targets)}. Name one of them.")
            pairs.update(zip(members, targets, strict=True))
        else:
            pairs.update({name: targets[0] for name in members if name != targets[0] or len(members) == 1})
    whole: dict[str, str] = {}
    single: dict[str, str] = {}
    for key in pairs:
        chain = [key]
        while chain[-1] in pairs:
            if pairs[chain[-1]] in chain:
                raise ValueError(f"tied goes round in a circle through {listing(chain)}. Leave one of them out.")
            chain.append(pairs[chain[-1]])
        (whole if key in structural and chain[-1] in structural else single)[key] = chain[-1]
    return whole, single
