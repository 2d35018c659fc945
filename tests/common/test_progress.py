import os
import subprocess
import sys
import types

import numpy as np
import pytest

from mor_fit.common import progress
from mor_fit.common.progress import Progress
from mor_fit.sources.conversion import as_source


@pytest.fixture
def clock(monkeypatch):
    now = types.SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def test_the_bar_shows_stage_evaluations_and_error_on_standard_error(capsys):
    with Progress(True) as bar:
        as_source(lambda s: s, progress=bar).evaluate(np.arange(7))
        bar.update(stage="fitting", error=1.5e-3)
    output = capsys.readouterr()
    assert output.out == ""
    assert "fitting: 7 evaluations" in output.err
    assert "error 1.50e-03" in output.err


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_by_default_it_appears_after_two_seconds(place, clock, capsys, monkeypatch):
    if place == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        shell = types.SimpleNamespace(kernel=object())
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
    with Progress(None) as bar:
        clock.seconds = 1.9
        bar.update(evaluations=1)
        assert capsys.readouterr().err == ""
        clock.seconds = 2.1
        bar.update(evaluations=2)
    assert "2 evaluations" in capsys.readouterr().err


@pytest.mark.parametrize("show", [None, False])
def test_nothing_is_written_to_a_file_or_when_switched_off(show, clock, capsys):
    with Progress(show) as bar:
        clock.seconds = 100
        bar.update("fitting", 5, 0.1)
    assert capsys.readouterr().err == ""


def test_tqdms_own_switch_hides_the_bar():
    code = (  # tqdm reads the variable when it is imported
        "from mor_fit.common.progress import Progress\n"
        "with Progress(True) as bar: bar.update('fitting', 5, 0.1); bar.update('refining')"
    )
    environment = os.environ | {"TQDM_DISABLE": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_program_without_standard_error_still_gets_its_result(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with Progress(True) as bar:
        assert as_source(lambda s: s, progress=bar).evaluate([2]).item() == 2j


def test_other_values_are_refused():
    with pytest.raises(TypeError, match="progress must be"):
        Progress("yes")
