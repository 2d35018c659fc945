"""`read_record`, on files as loggers and spreadsheets save them, and the command line."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io

import mor_fit
from benchmarks_slicot.records import DT, outputs
from mor_fit import cli
from tests.records.test_estimation import LAG

U = np.random.default_rng(0).normal(size=200).round(4)
Y = outputs(LAG, U)[0].round(6)
TIMES = DT * np.arange(len(U))
START = datetime(2024, 1, 31, 23, 59, 55)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(pattern):
    return "".join(
        pattern.format(t=t, u=u, y=y, k=k, ms=50 * k, clock=START + timedelta(seconds=t)) + "\n"
        for k, (t, u, y) in enumerate(zip(TIMES, U, Y, strict=True))
    )


def read(text, encoding="utf-8", **keywords):
    Path("log.csv").write_text(text, encoding)
    return mor_fit.read_record("log.csv", **{"inputs": "valve", "outputs": "level"} | keywords)


def assert_is_the_log(record):
    assert record.dt == DT
    assert record.u[0].tolist() == [U.tolist()]
    assert record.y[0].tolist() == [Y.tolist()]


PLAIN = "time,valve,level\n" + rows("{t:.2f},{u},{y}")
LOGS = {
    "plain": PLAIN,
    "units": "Time [ms],Level (m),Valve / %\n" + rows("{ms},{y},{u}"),
    "row of units": "t\tvalve\tlevel\nms\t%\tm\n\n" + rows("{ms}\t{u}\t{y}"),
    "decimal commas": "Zeit in s;valve;level;\n" + rows("{t:.2f};{u};{y};").replace(".", ","),
    "preamble and footer": "Rig,7\nChannels,valve,level\nRate,20,20\n\n"
    + PLAIN
    + "\nMean,0.1,0.2\n",
    "blanks": "# time (s)  valve (V)  level\n" + rows(" {t:.3e}  {u}   {y}"),
    "quoted": '"time","valve","level"\n' + rows('"{t:.2f}","{u}","{y}"'),
    "units in cells": "time,valve,level\n" + rows("{ms} ms,{u} V,{y}m"),
    "iso dates": "when,valve,level,state\n" + rows("{clock:%Y-%m-%dT%H:%M:%S.%f}Z,{u},{y},run"),
    "over midnight": "Date;Time;valve;level\n" + rows("{clock:%d.%m.%Y;%H:%M:%S,%f};{u};{y}"),
    "month first": "stamp,valve,level\n" + rows("{clock:%m/%d/%Y %I:%M:%S.%f %p},{u},{y}"),
    "month names": "stamp,valve,level\n" + rows("{clock:%d %b %Y %H:%M:%S.%f},{u},{y}"),
    "dates between blanks": "time valve level\n" + rows("{clock:%Y-%m-%d %H:%M:%S.%f} {u} {y}"),
    "minutes and seconds": "time,valve,level\n" + rows("{clock:%M:%S.%f},{u},{y}"),
    "unix milliseconds": "timestamp,valve,level\n" + rows("17067455{ms:05},{u},{y}"),
    "arduino": "millis,valve,level\n" + rows("{ms},{u},{y}"),
    "pandas": ",elapsed_ms,valve,level\n" + rows("{k},{ms},{u},{y}"),
    "cut short": PLAIN + "10.00,0.3",
}


@pytest.mark.parametrize("name", LOGS)
def test_tables(name):
    record = read(LOGS[name])
    assert_is_the_log(record)
    assert (record.inputs, record.outputs, record.name) == (["valve"], ["level"], "log")


def test_columns_by_number_with_and_without_a_header():
    record = read(LOGS["row of units"], "utf-16", inputs=2, outputs=3)
    assert_is_the_log(record)
    assert record.inputs == ["valve"]
    assert_is_the_log(read(rows("{t:.2f},{u},{y}"), inputs=2, outputs=3, time=1))
    assert_is_the_log(read(rows("{u} {y}"), inputs=1, outputs=2, dt=DT))


def test_dt_serves_where_stamps_are_coarse_and_warns_where_they_disagree():
    assert_is_the_log(read("time,valve,level\n" + rows("{clock:%H:%M:%S},{u},{y}"), dt=DT))
    with pytest.warns(mor_fit.FitWarning, match="replaces the period"):
        assert read(PLAIN, dt=1).dt == 1
    with pytest.warns(mor_fit.FitWarning, match="has a gap"):
        read(without_line(50), dt=DT)


def without_line(number, instead=""):
    lines = PLAIN.splitlines(keepends=True)
    return "".join([*lines[: number - 1], instead, *lines[number:]])


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        (PLAIN, {"inputs": "pump"}, "no column 'pump'. It has 'time', 'valve', 'level'"),
        (PLAIN, {"inputs": 0}, "counted from 1"),
        (PLAIN, {"inputs": "level"}, "both inputs and outputs"),
        (PLAIN.replace("time", "valve"), {}, "could be columns 1 and 2"),
        (PLAIN.replace("time", "sample"), {}, "Give the sampling period as dt"),
        (without_line(50), {}, "gap: the step from sample 48 to 49 is 0.1 s"),
        (without_line(50, "2.40,,0.1\n"), {}, "'valve' has a gap: line 50 has nothing"),
        (without_line(50, "2.40,0.1,OVER\n"), {}, "line 50 has 'OVER'"),
        (PLAIN + "10.00,1,\n10.05,1,\n", {}, "unequal lengths: from line 202"),
        ("time,valve,level\n" + rows("{clock:%H:%M:%S},{u},{y}"), {}, "not evenly spaced"),
        ("time,valve,level\n", {}, "no rows"),
        ("time,valve,level\n" + rows("{k},{t:.2f},{u},{y}"), {}, "3 names, but its rows have 4"),
        (PLAIN.replace("time", "time (ticks)"), {}, "no known unit"),
        (PLAIN.replace("time", "time [10 ms]"), {}, "no known unit"),
        ("time,valve,level\n" + rows("-{k},{u},{y}"), {"dt": 1}, "runs backwards"),
        (
            "time,valve,level\n" + rows("45322.{ms:04},{u},{y}"),
            {},
            "seconds or a spreadsheet's days",
        ),
    ],
    ids=range(16),
)
def test_refusals(text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **keywords)


@pytest.mark.parametrize(
    "stamp", [float, lambda t: START + timedelta(seconds=t), lambda t: timedelta(seconds=t)]
)
def test_a_workbook(stamp):
    book = openpyxl.Workbook()
    book.active.append(["notes", 1, 2])
    sheet = book.create_sheet("run")
    for row in [
        ["Tank test"],
        [],
        ["Time", "valve", "level"],
        *zip(map(stamp, TIMES), U, Y, strict=True),
    ]:
        sheet.append(list(row))
    book.save("log.xlsx")
    assert_is_the_log(mor_fit.read_record("log.xlsx", inputs="valve", outputs="level"))


def test_arrays():
    np.savez("a.npz", u=U, y=Y, dt=DT, period=100)
    scipy.io.savemat("b.mat", {"run": {"u": U[:, None], "y": Y, "tout": TIMES}})
    scipy.io.savemat("c.mat", {"data": np.c_[TIMES, U, Y]})
    for name in "a.npz", "b.mat":
        assert_is_the_log(mor_fit.read_record(name, inputs="u", outputs="y"))
    assert_is_the_log(mor_fit.read_record("c.mat", inputs=2, outputs=3, time=1))
    both = mor_fit.read_record(["a.npz", "b.mat"], inputs="u", outputs="y")
    assert (len(both.u), both.period) == (2, 100)
    scipy.io.savemat("d.mat", {"u": U, "y": np.c_[Y, -Y], "r": U[::-1], "Ts": DT})
    record = mor_fit.read_record("d.mat", inputs="u", outputs="y", reference="r")
    assert record.outputs == ["y[0]", "y[1]"]
    assert record.y[0][1].tolist() == (-Y).tolist()
    assert record.reference[0][0].tolist() == U[::-1].tolist()
    with pytest.raises(ValueError, match="but not 'v'"):
        mor_fit.read_record("a.npz", inputs="v", outputs="y")
    np.savez("e.npz", u=np.array([{}], object), y=Y)
    with pytest.raises(ValueError, match="never loaded"):
        mor_fit.read_record("e.npz", inputs="u", outputs="y")


def test_the_command(capsys):
    Path("log.csv").write_text(LOGS["decimal commas"])
    record = ["log.csv", "--inputs", "valve", "--outputs", "level"]
    files = ["-o", "m.nc", "--plot", "bode.png", "--time-plot", "fit.svg"]
    assert cli.main(["reduce", *record, *files]) == 0
    assert "output fit     100.0%" in capsys.readouterr().out
    assert mor_fit.load("m.nc").system.poles() == pytest.approx(LAG.poles(), abs=1e-5)
    assert "Time [s]" in Path("fit.svg").read_text()
    assert Path("bode.png").stat().st_size
    assert cli.main(["reduce", *record, "--orders", "1", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["orders"][0]["fit"] == pytest.approx([100], abs=0.01)
    assert cli.main(["compare", *record, "--order", "1", "--methods", "vf"]) == 0
    assert "fit of vf: 100.0%" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give --inputs and --outputs"),
        (["--inputs", "valve"], "needs both"),
        (["--inputs", "2", "--outputs", "3"], "as --dt, or name that column with --time."),
        (["--inputs", "2", "--outputs", "3", "--units", "Hz"], "--units does not apply"),
    ],
)
def test_the_command_says_which_flags_are_missing(flags, message, capsys):
    Path("log.csv").write_text(PLAIN.replace("time", "sample"))
    assert cli.main(["reduce", "log.csv", *flags]) == 1
    assert message in capsys.readouterr().err
