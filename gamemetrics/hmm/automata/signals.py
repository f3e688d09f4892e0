"""What automata see after each period, and where matches begin."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamemetrics.core.data import columns as col
from gamemetrics.core.data.panel import Panel
from gamemetrics.core.typing import Array


@dataclass(frozen=True)
class Alphabet:
    """A signal is made of the subject's own action, which simulation changes, and of the rest.

    ``others`` lists the values of the rest, with None for a missing part. ``place`` is where the own action stands
    among them, if it is part of the signal. The code -1 means missing.
    """

    actions: list[Any]
    others: list[tuple[Any, ...]]
    place: int | None

    def code(self, own: Array, other: Array) -> Array:
        """Positions in ``labels``."""
        return (own + 1) * (self.place is not None) * (len(self.others) + 1) + other + 1

    def _join(self, own: Any, rest: tuple[Any, ...]) -> Any:
        parts = rest if self.place is None else (*rest[: self.place], own, *rest[self.place :])
        return parts[0] if len(parts) == 1 else parts

    @property
    def labels(self) -> list[Any]:
        """Every signal, as automata name it."""
        unseen = (None,) * len(self.others[0])
        own = [None] if self.place is None else [None, *self.actions]
        return [self._join(*pair) for pair in itertools.product(own, [unseen, *self.others])]

    @property
    def complete(self) -> list[Any]:
        """The signals of which no part is missing."""
        return [label for label in self.labels if not is_partial(label)]


def is_partial(signal: Any) -> bool:
    """Whether the signal, or a part of it, is missing."""
    return signal is None or (isinstance(signal, tuple) and None in signal)


def between_players(actions: Sequence[Any]) -> Alphabet:
    """(own action, other's action), where both have these actions."""
    return Alphabet(list(actions), [(action,) for action in actions], 0)


@dataclass(frozen=True)
class Rounds:
    """Every period of every history, those of gaps included.

    Attributes
    ----------
    opens : whether a match begins.
    other : the code of the rest of the signal.
    partner : the position of the partner's round, or -1.
    time : equal for partners, and rising within a match.
    """

    alphabet: Alphabet
    opens: Array
    other: Array
    partner: Array
    time: Array


def on_slots(panel: Panel, values: Array, fill: Any = -1) -> Array:
    """Values by panel row, with ``fill`` in the periods of gaps."""
    spread = np.full(panel.slot[-1] + 1, fill, dtype=values.dtype)
    spread[panel.slot] = values
    return spread


def match_openings(panel: Panel, match: Any) -> Array:
    """Which panel rows begin a match."""
    opens = np.diff(panel.history, prepend=-1) != 0
    return opens if match is None else opens | (np.diff(panel.key(match, "match")[0], prepend=-1) != 0)


def _partners(panel: Panel, pair: Any) -> Array:
    """Each panel row's partner's row, or -1."""
    meeting = col.combine([panel.key(pair, "pair")[0], panel.moment])
    size, rows = np.bincount(meeting)[meeting], np.arange(panel.n_rows)
    if size.max() > 2:
        raise ValueError(
            f"pair: {size.max()} subjects share one pair at {panel.where(int(size.argmax()))}. If pair numbers repeat "
            "across sessions, pass pair=['session', ...]. For larger groups, pass what they see as signal=."
        )
    if size.max() < 2:
        raise ValueError(
            f"pair: no two rows share {pair!r} and a period. Keep both partners, or pass opponent_action=."
        )
    return np.where(size == 2, np.bincount(meeting, rows)[meeting].astype(np.intp) - rows, -1)


def _read_columns(panel: Panel, names: list[Any], keyword: str) -> tuple[Array, list[tuple[Any, ...]]]:
    """A code for each row's combination of values, and the combinations."""
    read = [col.factorize(panel.column(name, keyword)) for name in names]
    codes = col.combine([np.zeros(panel.n_rows, dtype=np.intp), *(own + 1 for own, _ in read)])
    rows = col.first_rows(codes)
    return codes, [tuple(labels[own[row]] if own[row] >= 0 else None for own, labels in read) for row in rows]


def read_rounds(panel: Panel, keywords: Mapping[str, Any], outcome: Any, choice: Array, actions: list[Any]) -> Rounds:
    """Read ``match=``, and ``opponent_action=``, ``pair=`` or ``signal=``."""
    opponent, pair, signal = (keywords[key] for key in ("opponent_action", "pair", "signal"))
    if signal is not None and (opponent is not None or pair is not None):
        raise ValueError("Pass signal=, or else opponent_action= or pair=: each says what automata react to.")
    alphabet, other = between_players(actions), np.full(panel.n_rows, -1)
    partner = other if pair is None else _partners(panel, pair)
    other = np.where(partner >= 0, choice[partner], -1)
    if signal is not None:
        names = col.as_names(signal)
        place = names.index(outcome) if outcome in names else None
        other, others = _read_columns(panel, [name for name in names if name != outcome], "signal")
        alphabet = Alphabet(actions, others, place)
    elif opponent is not None:
        seen = col.factorize(panel.column(opponent, "opponent_action"))[1]
        labels = actions if pair is not None or set(seen) <= set(actions) else seen
        given = panel.coded(opponent, "opponent_action", labels, "an action")
        if (differs := (given != other) & (given >= 0) & (other >= 0)).any():
            raise ValueError(
                f"opponent_action: {opponent!r} is not the partner's choice at {panel.where(int(differs.argmax()))}. "
                "Correct it or the pairs, or pass only one of the two."
            )
        alphabet, other = Alphabet(actions, [(label,) for label in labels], 0), np.where(given >= 0, given, other)
    opens = on_slots(panel, match_openings(panel, keywords["match"]), False)
    partner = on_slots(panel, np.where(partner >= 0, panel.slot[partner], -1))
    return Rounds(alphabet, opens, on_slots(panel, other), partner, age(opens) if pair is None else panel.slot_moment)


def age(opens: Array) -> Array:
    """How many rounds of its match precede each round."""
    return np.arange(len(opens)) - np.flatnonzero(opens)[np.cumsum(opens) - 1]


def unseen(panel: Panel, rounds: Rounds, choice: Array) -> str:
    """In words, the signals that automata lack beyond those of missing choices and gaps; empty if there are none."""
    lacking = np.array([None in other for other in rounds.alphabet.others] + [True])[rounds.other]
    rows, found = (lacking & ~np.append(rounds.opens[1:], True))[panel.slot] & (choice >= 0), []
    if rows.any():
        found.append(
            f"{rows.sum()} rows have a missing signal (first: {panel.where(int(rows.argmax()))}), after which an "
            "automaton stays in its state unless the rest of the signal decides"
        )
    if panel.period_labels.nlevels > 1:
        tick = col.factorize(panel.period_labels.get_level_values(-1).to_series())[0][panel.period]
        opens = rounds.opens[panel.slot]
        # Where most matches begin later, the periods run on across matches.
        if 0 < (late := opens & (tick > 0)).sum() < opens.sum() / 2:
            found.append(
                f"{late.sum()} matches lack their first round (first: {panel.where(int(late.argmax()))}), so automata "
                "start at their first row"
            )
    return "; ".join(found)
