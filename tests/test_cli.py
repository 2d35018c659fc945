"""The ``mor-fit`` command."""

import errno
import json
import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import BrokenExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.io

from mor_fit import cli, reduce
from mor_fit.cli_flags import build_parser
from mor_fit.pipeline.methods import METHODS
from mor_fit.result import load
from tests.files.known import OMEGA, first, rows, second

BODY = rows("{f},{db},{deg}")


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sweep.csv").write_text("Frequency (Hz),Gain (dB),Phase (deg)\n" + BODY)
    Path("bare.csv").write_text(BODY)
    A, B = np.diag([-1.0, -3, -10, -30]), np.array([[1.0, 0], [1, 1], [1, 0], [1, 0]])
    scipy.io.savemat("plant.mat", {"A": A, "B": B})


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        found = cli.main(command.split())
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return run


def test_from_a_table_to_a_model_and_a_plot(run):
    out, err = run("reduce sweep.csv --output model.nc --plot bode.png")
    assert err == ""
    assert "3 states, 1 output, 1 input, stable" in out
    assert "1000 Hz, damping 0.25" in out
    np.testing.assert_allclose(load("model.nc").system(1j * OMEGA), first(), atol=1e-6)
    assert Path("bode.png").read_bytes().startswith(b"\x89PNG")


def test_json(run):
    summary = json.loads(run("reduce bare.csv --columns Hz,dB,deg --method loewner --json")[0])
    assert (summary["order"], summary["stable"], summary["method"]) == (3, True, "loewner")
    assert summary["error"] < 1e-6
    assert summary["poles"][0]["omega"] == pytest.approx(2e3 * np.pi)


def test_the_options_reach_reduce(run):
    run(
        "reduce plant.mat --order 2 --norm h2 --stable --weight channels --match-dc --no-refine "
        "--feedthrough 0,0;0,0 --band 0 1kHz --seed 3 --no-progress -o model.nc"
    )
    result = load("model.nc")
    expected = {"order": 2, "norm": "h2", "stable": True, "weight": "channels", "refine": False}
    assert expected.items() <= result.options.items()
    assert result.options["band"] == pytest.approx([0, 2e3 * np.pi])
    assert result.system.dcgain()[0, 1] == pytest.approx(1 / 3)


def test_keeping_signals_of_a_model(run):
    run("reduce plant.mat --keep-outputs y[0] --keep-inputs u[1] --workers 1 -o small.mat")
    assert scipy.io.loadmat("small.mat")["A"] == pytest.approx(np.array([[-3]]))


def test_odd_names_go_all_the_way(run):
    header = "f (Hz),_a.$ real,_a.$ imag,$\\b$ <i>é real,$\\b$ <i>é imag\n"
    Path("$x_$.csv").write_text(header + rows("{f},{re},{im},{re2},{im2}"), "utf-8")
    run("reduce $x_$.csv -o model.nc --plot bode.svg")
    system = load("model.nc").system
    assert system.output_labels == ["_a_$", "$\\b$ <i>é"]
    np.testing.assert_allclose(system(1j * OMEGA)[1, 0], second(), atol=1e-6)


def test_warnings_go_to_standard_error(run):
    out, err = run("reduce sweep.csv --order 1 --tol 1e-6 --json")
    assert err.startswith("mor-fit: warning: ")
    assert json.loads(out)["warnings"][0] in err


def test_several_orders(run):
    out, _ = run("reduce sweep.csv --orders 3 1 2 --output model.nc --plot orders.png --json")
    records = json.loads(out)["orders"]
    assert [record["order"] for record in records] == [1, 2, 3]
    assert [load(f"model_{n}.nc").error for n in (1, 2, 3)] == [row["error"] for row in records]
    assert records[-1]["error"] < 1e-6
    assert Path("orders.png").exists()


def test_compare(run):
    out, _ = run("compare sweep.csv --order 3 --plot methods.png")
    table = [line.split() for line in out.splitlines()[1:]]
    assert [row[:2] for row in table] == [[method, "3"] for method in METHODS]
    assert all(float(row[2]) < 1e-6 for row in table)
    assert Path("methods.png").exists()
    summary = json.loads(run("compare plant.mat --order 2 --methods vf auto --json")[0])
    assert [(row["method"], row["order"]) for row in summary["methods"]] == [("vf", 2), ("auto", 2)]


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("reduce absent.csv", 1, "absent.csv: No such file"),
        ("reduce bare.csv", 1, "--columns='Hz,dB,deg'"),
        ("reduce plant.mat --units Hz", 1, "does not apply"),
        ("reduce sweep.csv --order 500", 1, "order"),
        ("compare sweep.csv --tol -1", 1, "tol"),
        ("reduce sweep.csv --keep-outputs z", 1, "there is no 'z'"),
        ("reduce sweep.csv --weight heavy", 1, "not channels, relative, noise or a file"),
        ("reduce sweep.csv -o model.txt", 1, ".nc"),
        ("reduce sweep.csv -o absent/model.nc --plot bode.png", 1, "folder"),
        ("reduce sweep.csv -o model.nc --plot bode.txt", 1, ".png"),
        ("reduce plant.mat -o ./plant.mat", 1, "overwrite"),
        ("reduce sweep.csv --loop plant.mat -o plant.mat", 1, "overwrite"),
        ("reduce sweep.csv --order two", 2, "--order"),
        ("reduce sweep.csv --method magic", 2, "loewner"),
        ("reduce sweep.csv --band 1 2dB", 2, "not a frequency"),
        ("", 2, "required"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(run, command, status, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = run(command, status)
    assert out == ""
    assert err.startswith("mor-fit: error: ")
    assert err.count("\n") == 1
    assert cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_link_to_the_input_is_not_overwritten(run):
    os.link("sweep.csv", "link.png")
    assert "overwrite" in run("compare sweep.csv --plot link.png", 1)[1]


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("reduce sweep.csv -o model.nc", "model.nc"),
        ("reduce sweep.csv -o model.mat --plot bode.png", "model.mat"),
        ("reduce sweep.csv --plot bode.png", "bode.png"),
        ("compare sweep.csv --methods vf --plot order=3.svg", "order=3.svg"),
    ],
)
def test_a_failed_write_names_the_file(run, command, name, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    before = set(Path().iterdir())
    _, err = run(command, 1)
    assert err.count(f" {name}") == 1
    assert os.strerror(errno.ENOSPC) in err
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("name", "usetex", "needed"), [("x.pgf", False, "xelatex"), ("x.png", True, "text.usetex")]
)
def test_a_plot_that_needs_tex_says_so_before_any_work(run, name, usetex, needed, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delattr(cli, "reduce")
    # A preamble of its own keeps Matplotlib from finding the text in its cache.
    with matplotlib.rc_context({"text.usetex": usetex, "text.latex.preamble": "% no TeX"}):
        _, err = run(f"reduce sweep.csv --plot {name}", 1)
    assert re.search(f"--plot {name}: .*{needed}.*Install TeX", err)


@pytest.mark.parametrize("command", ["", "reduce", "compare"])
def test_help_has_the_formats_and_examples_that_parse(run, command):
    out, _ = run(f"{command} --help")
    assert out.isascii()
    assert all(name in out for name in (".csv", ".xlsx", "Touchstone", ".mat", "Matrix Market"))
    examples = re.findall(f"^  mor-fit ({command}.*)", out, re.MULTILINE)
    assert len(examples) >= 2
    assert all(build_parser().parse_args(example.split()).file for example in examples)


def test_a_librarys_deprecation_is_not_passed_on_to_the_user(run, monkeypatch):
    class Outdated(UserWarning, DeprecationWarning):  # as pyparsing's are
        pass

    def warning(*arguments, **options):
        warnings.warn("'oneOf' deprecated", Outdated, stacklevel=1)
        return reduce(*arguments, **options)

    monkeypatch.setattr(cli, "reduce", warning)
    assert run("reduce sweep.csv")[1] == ""


def test_an_interrupt(run, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "reduce", interrupted)
    assert run("reduce sweep.csv", 130) == ("", "mor-fit: interrupted\n")


def test_a_dead_worker_is_not_called_a_fault(run, monkeypatch):
    def broken(*_, **__):
        raise BrokenExecutor

    monkeypatch.setattr(cli, "reduce", broken)
    assert "fewer --workers" in run("reduce sweep.csv --workers 2", status=1)[1]


def test_as_a_module_on_an_ascii_terminal():
    Path("sweep.csv").write_text("f (Hz),Ψ (dB),Ψ (deg)\n" + BODY, "utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "mor_fit", "reduce", "sweep.csv"],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "to \\u03a8" in done.stdout


@pytest.mark.parametrize(("name", "error"), [("siglent_bode.csv", 0.1), ("ltspice_ac.txt", 1e-3)])
def test_real_exports_need_no_flag(data_file, capsys, name, error):
    assert cli.main(["reduce", str(data_file(f"measured/{name}")), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["stable"]
    assert summary["error"] < error
