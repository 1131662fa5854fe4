"""The examples that need no data set run."""

import runpy
from pathlib import Path

import numpy as np

import xrbk

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_the_daily_map_catches_up_a_missed_day_and_survives_a_restart(tmp_path, capsys):
    script = runpy.run_path(EXAMPLES / "daily_map.py")
    month = script["made_up_month"](days=10, shape=(16, 20))
    scenes = month.train.rename("lst")
    archive = script["run_month"](scenes, tmp_path, missed_day=8, restart_day=10).compute()
    assert "09 August: added 2, to hold 9" in capsys.readouterr().out
    assert archive.time.equals(month.time)
    np.testing.assert_allclose(archive.lst.where(scenes.notnull()), scenes, atol=1e-3)
    hidden = month.truth.where(scenes.isnull())
    assert xrbk.score(hidden[7:], archive.lst[7:], archive.lst_se[7:]).rmse < 1.5

    # A second run on the same morning adds nothing.
    last_date = script["append_new_days"](scenes, tmp_path, *script["start"](tmp_path))
    assert last_date == month.time.values[-1]
