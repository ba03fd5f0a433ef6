"""Figures that are drawn by other processes."""

import os
import time
from functools import partial

import matplotlib as mpl
import pytest

from analysis.render import style
from analysis.render.helpers import helpers, render_all


def drawings(folder, fails_in_helper=False):
    """The caller's first figure waits for a helper to take one."""
    caller = os.getpid()

    def draw(number):
        (folder / str(os.getpid())).touch()
        end = time.monotonic() + 60
        while len(list(folder.iterdir())) < 2 and time.monotonic() < end:
            time.sleep(0.05)
        assert os.getpid() == caller or not fails_in_helper
        figure, axes = style.panel_grid(1, [str(number)], 1.0)
        axes[0, 0].plot([0, number])
        return figure

    return [partial(draw, number) for number in range(3)]


@pytest.mark.parametrize("fails_in_helper", [False, True])
def test_the_files_are_the_same_whoever_draws_them(fails_in_helper, tmp_path):
    with mpl.rc_context({"axes.facecolor": "ivory"}):
        with helpers(cores=2):
            shared = render_all(drawings(tmp_path, fails_in_helper))
        assert len(list(tmp_path.iterdir())) == 2
        assert shared == render_all(drawings(tmp_path))
    assert len({files.png for files in shared}) == 3


def test_what_cannot_be_sent_is_drawn_here():
    unpicklable = (number for number in range(3))
    with helpers(cores=2):
        files = render_all([lambda: unpicklable and style.panel_grid(1, ["a"], 1.0)[0]] * 2)
    assert [file.pdf[:4] for file in files] == [b"%PDF"] * 2
