"""The hypothesis that parameters are the same in all cells, or at all levels of one factor."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamemetrics.core.exceptions import listing, suggest
from gamemetrics.core.parameters.declarations import select, unknown_parameter
from gamemetrics.core.parameters.slots import Slot
from gamemetrics.core.typing import Array


@dataclass
class Equality:
    """For one structural parameter: sets of its slots that are equal, and slots that are zero."""

    sets: list[list[Slot]]
    zeros: list[Slot]


def varying(slots: list[Slot], names: Any) -> list[str]:
    """The structural parameters that ``names`` means in an equality test; by default all that vary."""
    counts = Counter(slot.parameter for slot in slots)
    if names is None:
        names = [name for name, count in counts.items() if count > 1]
    chosen = []
    for key in [names] if isinstance(names, str) else names:
        members = select(key, list(counts))
        if not members:
            raise unknown_parameter(key, counts, "test_equality")
        members = [name for name in members if counts[name] > 1]
        if not members:
            raise ValueError(
                f"{key} has one value for everyone, so there is nothing to compare. Put the treatment on the "
                f"formula's right side and {key!r} in vary."
            )
        chosen += members
    if not chosen:
        raise ValueError("No parameter differs between subjects. Put the treatment on the formula's right side.")
    return list(dict.fromkeys(chosen))


def equality(
    slots: list[Slot], name: str, across: Any = None, levels: Mapping[str, list[str]] | None = None
) -> Equality:
    """That ``name`` is the same for everyone, or does not depend on ``across``. ``levels`` are those of its factors."""
    own = [slot for slot in slots if slot.parameter == name]
    if across is not None:
        return (
            _across_cells(own, across, levels or {})
            if own[0].term is None
            else _across_terms(own, across, levels or {})
        )
    if own[0].term is None:
        return Equality([own], [])
    slopes = [slot for slot in own if slot.term not in ("Intercept", "const")]
    if len(slopes) == len(own):
        raise ValueError(f"The formula for {name} has no intercept. Add one to test that {name} is constant.")
    return Equality([], slopes)


def _mentions(factor: str, column: Any) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(str(column))}(?![\w(.])", factor) is not None


def depends_on(slots: list[Slot], name: str, column: Any, levels: Mapping[str, list[str]]) -> bool:
    """Whether the right side of a structural parameter uses this column."""
    terms = [slot.term.split("[")[0] for slot in slots if slot.parameter == name and slot.term]
    return any(_mentions(factor, column) for factor in (*levels, *terms))


def _no_such_factor(name: str, across: Any, factors: Sequence[str]) -> ValueError:
    known = [re.sub(r"^C\((\w+).*", r"\1", factor) for factor in factors]
    return ValueError(f"across: {name} does not depend on {across!r}. {suggest(across, dict.fromkeys(known))}")


def _across_cells(own: list[Slot], across: Any, levels: Mapping[str, list[str]]) -> Equality:
    others = [not _mentions(factor, across) for factor in levels]
    if all(others):
        raise _no_such_factor(own[0].parameter, across, list(levels))
    rest = {", ".join(cell): tuple(itertools.compress(cell, others)) for cell in itertools.product(*levels.values())}
    sets: dict[tuple[str, ...], list[Slot]] = {}
    for slot in own:
        sets.setdefault(rest[str(slot.cell)], []).append(slot)
    if max(map(len, sets.values())) < 2:
        raise ValueError(
            f"No two cells of {own[0].parameter} differ in {across!r} alone, so it cannot be tested apart."
        )
    return Equality(list(sets.values()), [])


def _across_terms(own: list[Slot], across: Any, levels: Mapping[str, list[str]]) -> Equality:
    families: dict[tuple[str, ...], list[Slot]] = {}
    factors = {slot.name: re.findall(r"((?:[^:\[(]|\(.*?\))+)(\[.*?\])?(?::|$)", str(slot.term)) for slot in own}
    for slot in own:
        if any(_mentions(factor, across) for factor, _ in factors[slot.name]):
            key = tuple(factor if _mentions(factor, across) else factor + level for factor, level in factors[slot.name])
            families.setdefault(key, []).append(slot)
    if not families:
        raise _no_such_factor(own[0].parameter, across, [factor for each in factors.values() for factor, _ in each])
    found = Equality([], [])
    for key, members in families.items():
        # With a column for every level, no effect means equal coefficients rather than zeros.
        if any(len(levels.get(factor, ())) == len(members) for factor in key if _mentions(factor, across)):
            found.sets.append(members)
        else:
            found.zeros += members
    return found


def as_matrix(slots: list[Slot], equalities: Mapping[str, Equality]) -> tuple[Array, Array]:
    """R and q of ``R @ params = q``."""
    free = [slot.name for slot in slots if slot.value is None]
    unit = dict(zip(free, np.eye(len(free)), strict=True))
    zero, rows, target = np.zeros(len(unit)), [], []
    for each in equalities.values():
        for first, *others in each.sets:
            rows += [unit.get(slot.name, zero) - unit.get(first.name, zero) for slot in others]
            target += [(first.value or 0.0) - (slot.value or 0.0) for slot in others]
        rows += [unit.get(slot.name, zero) for slot in each.zeros]
        target += [-(slot.value or 0.0) for slot in each.zeros]
    matrix, values = np.array(rows), np.array(target)
    live = matrix.any(axis=1)
    if values[~live].any() or not live.any():
        raise ValueError(f"fixed already decides whether {listing(equalities)} is equal across cells. Free a cell.")
    return matrix[live], values[live]
