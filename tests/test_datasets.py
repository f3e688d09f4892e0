import pytest
from pandas.testing import assert_frame_equal

import gamemetrics as gm


@pytest.mark.parametrize("family", ["bargaining", "ewa", "hmm", "peer", "qre"])
def test_each_example_is_seeded_and_called_simulated(family):
    load = getattr(gm.datasets, f"load_{family}_example")
    one, again = (tables[0] if isinstance(tables, tuple) else tables for tables in (load(), load()))
    assert_frame_equal(one, again)
    assert "simulated" in load.__doc__.splitlines()[0].lower()


def test_the_otree_example_can_be_written_again_but_overwrites_nothing(tmp_path):
    folder = gm.datasets.write_otree_example(gm.datasets.write_otree_example(tmp_path / "download"))
    with pytest.warns(gm.MissingDataWarning, match="320 rows of demo"):
        joined, wide = gm.read_otree(folder), gm.read_otree(folder / "all_apps_wide_simulated.csv")
    assert_frame_equal(joined, wide, check_like=True)
    assert set(joined.groupby(["period", "group"])["role"].nunique()) == {2}
    (folder / "hide_seek_simulated.csv").write_text("edited")
    with pytest.raises(FileExistsError, match="other content"):
        gm.datasets.write_otree_example(folder)
