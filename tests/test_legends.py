"""Legends cover no data, stay inside the figure and give each line its own colour."""

import pytest
from matplotlib.colors import to_hex

import gamemetrics as gm
from gamemetrics.core.output.plotting import describe, figure_and_axes

PANEL = {"subject": "subject", "period": "period"}


def groups():
    model = gm.PeerProbitGHK.from_formula("y ~ lag(x)", gm.datasets.load_peer_example(), errors="iid", **PANEL)
    return model.fit().plot_shares(by="group"), 60


def roles():
    game = gm.Game([[[1, 0], [0, 1]], [[0, 1], [1, 0]]], actions=[["U", "D"], ["L", "R"]], roles=["row", "col"])
    held = {"rho": 0, "delta": 0, "lambda": 1, "n0": 1, "a0": 0}
    data = gm.ewa.simulate(game, {**held, "phi": 0.8}, seed=0)
    model = gm.EWALearning.from_formula("action ~ 1", data, game=game, role="role", pair="pair", fixed=held, **PANEL)
    return model.fit(n_starts=1).plot_shares(), 4


def states():
    known = gm.hmm.states_from_game(gm.games.pursue_evade(), "row")
    model = gm.HMMStrategy.from_formula("action ~ C(role)", gm.datasets.load_hmm_example(), states=known, **PANEL)
    return model.fit(n_starts=1).plot_states(), 4


@pytest.mark.parametrize("draw", [groups, roles, states])
def test_one_legend_stands_beside_the_panels(draw):
    figure, n_lines = draw()
    figure.canvas.draw()
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert box.x1 <= figure.bbox.x1 and 0 <= box.y0 < box.y1 <= figure.bbox.y1
    assert all(axis.bbox.x1 < box.x0 and axis.bbox.width > 3 * figure.dpi for axis in figure.axes)
    assert len({to_hex(line.get_color()) for line in legend.get_lines()}) == n_lines


def test_a_column_in_place_of_axes_is_refused():
    with pytest.raises(TypeError, match="ax takes matplotlib axes, not 'treatment'"):
        figure_and_axes("treatment")


def test_bare_numbers_in_a_title_are_named():
    assert describe("stable, 1", ["C(game)", "C(high_pay, Sum)"]) == "stable, high_pay = 1"
    assert describe((0.5, "e"), ["delta", "arm"]) == "delta = 0.5, e"
    assert describe("1, 2", ["label"]) == "1, 2"
