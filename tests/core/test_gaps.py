"""Which periods a history went through without a row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamemetrics as gm
from gamemetrics.core.data.panel import Panel


def gaps(periods, groups=None):
    """The gaps of the first subject, from each subject's periods (tuples for several columns) and groups."""
    rows = [[i, *np.atleast_1d(period)] for i, own in enumerate(periods) for period in own]
    table = pd.DataFrame(rows).rename(columns={0: "subject"})
    columns = list(table.columns[1:])
    if groups is not None:
        table["group"] = np.concatenate([np.broadcast_to(g, len(own)) for g, own in zip(groups, periods, strict=True)])
    panel = Panel(table, "subject", columns, group=groups and ("group", "group"))
    assert (np.diff(panel.slot_moment[: panel.slot[len(periods[0]) - 1] + 1]) > 0).all()
    return panel.gap[: len(periods[0])].tolist()


SHORT, LONG = [(1, 1), (1, 2), (2, 1), (2, 2)], [(1, 1), (1, 2), (1, 3), (1, 4), (2, 1), (2, 2), (2, 3)]
DAYS = pd.date_range("2024-01-01", periods=6)


@pytest.mark.parametrize(
    ("periods", "groups", "expected"),
    [
        ([[10, 12], [10, 11, 12]], None, [0, 1]),
        ([[10, 12], [10, 12]], None, [0, 0]),
        ([[5, 20], [5, 10, 15, 20]], None, [0, 2]),
        ([["r1", "r3"], ["r1", "r2", "r3"]], None, [0, 1]),
        ([SHORT, LONG], None, [0, 0, 0, 0]),
        ([SHORT, LONG], [1, 2], [0, 0, 0, 0]),
        ([SHORT, LONG], [1, 1], [0, 0, 2, 0]),
        ([[(1, 1), (1, 4), (2, 1)], LONG], None, [0, 2, 0]),
        ([[(2, 1), (2, 4)], LONG], None, [0, 2]),
        ([[(1, 1), (3, 1)], [(1, 1), (2, 1), (3, 1)]], None, [0, 0]),
        ([[(1, 1), (3, 1)], [(1, 1), (2, 1), (3, 1)]], [1, 1], [0, 1]),
        ([[(1, 1), (2, 2)], SHORT, SHORT], [[1, 2], 1, 2], [0, 2]),
        ([[101, 102, 201, 202], [101, 102, 103, 104, 201, 202]], None, [0, 0, 0, 0]),
        ([DAYS[::2], DAYS[::2], DAYS[1::2], DAYS[1::2]], None, [0, 0, 0]),
        ([DAYS[[0, 2]], DAYS[:3]], None, [0, 1]),
        (np.arange(12).reshape(3, 4).T, [1, 1, 2, 2], [0, 0, 0]),
        (np.arange(90).reshape(3, 30).T // 2, None, [0, 0, 0]),
    ],
)
def test_only_the_subjects_own_numbering_or_group_makes_a_gap(periods, groups, expected):
    assert gaps(periods, groups) == expected


MODELS = {
    "ewa": (gm.EWALearning, {"game": gm.Game.symmetric([[2, 4], [1, 3]]), "opponent_action": "other"}),
    "hmm": (gm.HMMStrategy, {"states": 2}),
    "peer": (gm.PeerProbitGHK, {"group": "pair", "dynamics": "polya"}),
}


@pytest.mark.filterwarnings("ignore::gamemetrics.MissingDataWarning")
@pytest.mark.parametrize("name", MODELS)
def test_matches_of_random_length_are_a_running_count(name):
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 7, (4, 5))
    rows = [(s, s // 2, m, r) for s in range(8) for m in range(5) for r in range(lengths[s // 2, m])]
    data = pd.DataFrame(rows, columns=["subject", "pair", "match", "round"])
    data["y"], data["other"] = rng.integers(2, size=(2, len(data)))
    data["count"] = data.groupby("subject").cumcount()
    skipped = (data["subject"] == 0) & (data["round"] == lengths[0, data["match"]] // 2) & (data["round"] > 0)
    skipped &= data["round"] < lengths[0, data["match"]] - 1
    family, keywords = MODELS[name]
    counted = family.from_formula("y ~ 1", data[~skipped], subject="subject", period="count", **keywords)
    paired = family.from_formula("y ~ 1", data[~skipped], subject="subject", period=["match", "round"], **keywords)
    params = counted.parameters.start(rng)
    assert paired.panel.gap.sum() == skipped.sum() > 0
    assert_allclose(paired.loglike(params), counted.loglike(params))
