"""Dialects, ambiguity and damage in tables."""

import datetime

import numpy as np
import openpyxl
import pytest

from mor_fit.exceptions import FitWarning
from mor_fit.files import read_response
from tests.files.known import HERTZ, OMEGA, assert_response, first, forms, rows, second

HEADER = "Frequency (Hz),Gain (dB),Phase (°)\n"
BODY = rows("{f},{db},{deg}")
STEPS = (
    "Freq.\tV(out)\nStep Information: R=1K  (Run: 1/2)\n"
    + rows("{f}\t({db}dB,{deg}°)")
    + "Step Information: R=2K  (Run: 2/2)\n"
    + rows("{f}\t({db2}dB,{deg2}°)")
)


def with_line(number, line, text=HEADER + BODY):
    lines = text.splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.mark.parametrize(
    "encoding",
    [
        "utf-8-sig",
        "utf-16",
        "utf-16-le",
        "utf-16-be",
        "utf-32",
        "cp1252",
        "cp437",
        "mac_roman",
        "gbk",
    ],
)
def test_encodings(write, encoding):
    assert_response(read_response(write(HEADER + BODY, encoding=encoding)))


@pytest.mark.parametrize(
    ("text", "cause", "keywords"),
    [
        (BODY, "no header.*columns=", {"columns": "Hz,dB,deg"}),
        (rows("{w} {k} {re} {im}"), "no header", {"columns": ["rad/s", None, "real", "imag"]}),
        ("a,b,c\n" + BODY, "'a', 'b', 'c'.*columns=", {"columns": "Hz,dB,deg"}),
        ("Frequency,Gain (dB),Phase (deg)\n" + BODY, "'Frequency'.*units=", {"units": "Hz"}),
        ("f,re,im\n" + rows("{khz},{re},{im}"), "'f'.*units=", {"units": ["kHz"]}),
        ("f_mhz,re,im\n" + rows("{mhz},{re},{im}"), "units=", {"units": "MHz"}),
        ("f (Hz),Mag,Phase (deg)\n" + rows("{f},{abs},{deg}"), "'Mag'", {"units": "linear"}),
        (
            "f (Hz),CH1 (V),CH2 (V),CH2 Phase (deg)\n" + rows("{f},2,{twice},{deg}"),
            "or their ratio.*columns=",
            {"columns": "Hz,Vin (V),Vout (V),deg"},
        ),
        (
            "f (Hz),A (V),B (V),C (V),Phase (deg)\n" + rows("{f},1,{abs},3,{deg}"),
            "which column goes with.*columns=",
            {"columns": "Hz,-,linear,-,deg"},
        ),
        ("Freq (10^3 Hz),re,im\n" + rows("{khz},{re},{im}"), "factor", {"columns": "kHz,re,im"}),
        (
            "f (Hz),Gain (dB),Phase/2π\n" + rows("{f},{db},{turns}"),
            "factor.*columns=",
            {"columns": "Hz,dB,turns"},
        ),
        (
            '"# Trace 1"\nFrequency, Formatted Data, Formatted Data\n' + BODY,
            "columns=",
            {"columns": "Hz,dB,deg"},
        ),
        (
            'dB20(VF("/out")) X,dB20(VF("/out")) Y,phase(VF("/out")) X,phase(VF("/out")) Y\n'
            + rows("{f},{db},{f},{deg}"),
            "columns=",
            {"columns": "Hz,dB,-,deg"},
        ),
        (
            " ** LISTING **\n\n  FREQ    2 UY\n    UY_2\n   AMPLITUDE  PHASE\n"
            + rows("  {f}  {abs}  {deg}"),
            "columns=",
            {"columns": "Hz,linear,deg"},
        ),
        (HEADER + BODY + rows("{w},{db2},{deg2}"), "2 runs", {"select": 1}),
        (
            "f (Hz),S11 (dB),S21 (deg)\n" + BODY,
            "which column goes with.*columns=",
            {"columns": "Hz,dB,deg"},
        ),
        (
            "f (Hz),Gain (dB),Phase lag (deg)\n" + rows("{f},{db},-{deg}").replace("--", ""),
            "no response.*columns=",
            {"columns": "Hz,dB,-deg"},
        ),
        (
            "f (Hz),Z',Z'',|Z|,Phase(Z) (deg)\n" + rows("{f},{re},{neg},{abs},{deg}"),
            "disagree.*columns=",
            {"columns": "Hz,real,-imag,-,-"},
        ),
        (
            "f (Hz),re,im,f (Hz),re,im\n" + rows("{f},{re},{im},{w},{re2},{im2}"),
            "frequency columns.*columns=",
            {"columns": "Hz,re,im,-,-,-"},
        ),
        (STEPS, "2 runs.*R=1K.*R=2K.*select=", {"select": 1}),
        (HEADER + BODY + "\n" + rows("{w},{db2},{deg2}"), "2 runs", {"select": 1}),
        (HEADER + rows("{f},{db2},{deg2}") + BODY, "2 runs", {"select": 2}),
        (
            f"cold\n{HEADER}{BODY}\nhot\n{HEADER}{rows('{f},0,0')}",
            "'cold'.*'hot'",
            {"select": "cold"},
        ),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_ambiguity_names_the_keyword_that_settles_it(write, text, cause, keywords):
    path = write(text)
    with pytest.raises(ValueError, match=cause):
        read_response(path)
    assert_response(read_response(path, **keywords))


def test_a_run_is_selected_by_part_of_its_title(write):
    assert_response(read_response(write(STEPS), select="r=2k"), second)
    for select in 0, 3, "R=", "R=3K":
        with pytest.raises(ValueError, match="not one of its 2 runs"):
            read_response(write(STEPS), select=select)


@pytest.mark.parametrize(
    "phase", [-OMEGA * 2e-4, np.linspace(0, -5, 41), np.linspace(0, -15, 41)], ids=str
)
def test_a_phase_that_either_unit_explains_is_not_guessed(write, phase):
    lines = [f"{f},-1.5,{angle}\n" for f, angle in zip(HERTZ, phase, strict=True)]
    path = write("f (Hz),Gain (dB),Phase\n" + "".join(lines))
    with pytest.raises(ValueError, match="units='deg' or units='rad'"):
        read_response(path)
    expected = 10 ** (-1.5 / 20) * np.exp(1j * phase)
    np.testing.assert_allclose(read_response(path, units="rad")[0, 0], expected)


def test_a_setting_above_the_table_gives_a_unit(write):
    text = "Frequency unit: kHz\nFrequency,Real,Imag\n" + rows("{khz},{re},{im}")
    assert_response(read_response(write(text)))


def test_thousands_or_decimals(write):
    path = write("f (Hz);re;im\n1.000;1;2\n2.000;3;4\n")
    with pytest.raises(ValueError, match=r"'1.000'.*decimal="):
        read_response(path)
    np.testing.assert_allclose(read_response(path, decimal=",").omega / (2 * np.pi), [1e3, 2e3])
    np.testing.assert_allclose(read_response(path, decimal=".").omega / (2 * np.pi), [1, 2])


@pytest.mark.parametrize("cell", ['"1,234.5"', "1 234.5", "1'234.5", "1.2345D+03", "+1.2345k"])
def test_spellings_of_a_number(write, cell):
    response = read_response(write(f"w,re,im\n0.5,−1.5,2\n{cell},3,4\n"))
    np.testing.assert_allclose(response.omega, [0.5, 1234.5])
    assert response[0, 0, 0] == -1.5 + 2j


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_line(7, "31,-3x,45"), "line 7 has '-3x'"),
        (with_line(7, "3l,-3,45"), "line 7 has '3l'"),
        (with_line(7, "31,over,load"), "line 7.*text where numbers"),
        (with_line(7, "31,5,-3,45"), "line 7 has more numbers"),
        (with_line(7, "31;-3,5;45", (HEADER + BODY).replace(",", ";")), "line 7.*decimal mark"),
        (with_line(7, "31 45", (HEADER + BODY).replace(",", " ")), "line 7 has 2 cells"),
        (with_line(7, "31,3 V,45"), "has no unit, or another kind"),
        (HEADER + BODY.replace(".", ","), "semicolons"),
        ("Frequency (Hz),Gain (dB)\n" + rows("{f},{db}"), "magnitude with a phase"),
        ("Time (s),CH1 (V)\n0,1\n1,2\n", "do not name both"),
        ("f (Hz),Gain (V/V),Phase (deg)\n" + BODY, "negative values"),
        (with_line(2, "about 10,-3,45"), "line 2 has 'about 10'"),
        ("f (Hz),Amplitude (Vpp),Phase (°)\n" + rows("{f},0.2,{deg}"), "stimulus"),
        ("f (Hz);re;im\n" + rows("{f};{re};0,5"), "mix decimal"),
        (HEADER, "no rows"),
        ("", "empty"),
        ("a\0b" * 50, "not text"),
    ],
    ids=lambda value: value[-20:].strip("\0"),
)
def test_damage_is_named(write, text, cause):
    with pytest.raises(ValueError, match=f"sweep.csv.*({cause})"):
        read_response(write(text))


@pytest.mark.parametrize(
    "line", ["31,,", "31,NaN,4", "#DIV/0!,1,4", "31,9.91E37,4", ",1,2", "31,-3"]
)
def test_a_row_with_a_missing_value_is_left_out_with_a_warning(write, line):
    with pytest.warns(FitWarning, match="1 of"):
        response = read_response(write(with_line(7, line)))
    np.testing.assert_allclose(response[0, 0], np.delete(first(), 5))


def test_comments_empty_rows_and_shuffling_change_nothing(write):
    lines = np.random.default_rng(0).permutation(BODY.splitlines()).tolist()
    assert_response(read_response(write(HEADER + "\n,,\n".join(lines))))
    halves = rows("{f},{db},{deg}", slice(9)), rows("{f},{db},{deg}", slice(9, None))
    assert_response(read_response(write(HEADER + "# range changed\n".join(halves))))


def test_a_zoomed_sweep_joins_the_sweep_before_it(write):
    coarse, zoom = (rows("{f},{db},{deg}", part) for part in (slice(0, 41, 2), slice(1, 41, 2)))
    assert_response(read_response(write(HEADER + coarse + zoom)))


def test_a_trace_saved_as_displayed_is_doubted(write):
    with pytest.warns(FitWarning, match="'Trace Imag' is zero throughout"):
        read_response(write("f (Hz),Trace Real,Trace Imag\n" + rows("{f},{db},0")))


def test_rows_of_zeros_before_a_sweep_are_no_samples(write):
    with pytest.warns(FitWarning, match="2 of"):
        response = read_response(write("f (Hz),re,im\n0,0,0\n0,0,0\n" + rows("{f},{re},{im}")))
    assert_response(response)


def test_a_summary_under_the_table_is_not_a_sample(write):
    with pytest.warns(FitWarning, match="line 43"):
        assert_response(read_response(write(HEADER + BODY + "Mean,-3.5,12\n")))


@pytest.mark.parametrize(
    ("keywords", "error", "cause"),
    [
        ({"units": "kHz"}, ValueError, "contradicts"),
        ({"units": "furlong"}, ValueError, "units cannot take 'furlong'"),
        ({"units": "Hz,kHz"}, ValueError, "at most one"),
        ({"units": 5}, TypeError, "units"),
        ({"columns": "Hz,dB"}, ValueError, "2 headings.*3 columns"),
        ({"columns": "a,b,c"}, ValueError, "columns must name"),
        ({"columns": 3}, TypeError, "columns"),
        ({"select": 1.5}, TypeError, "select"),
        ({"decimal": ";"}, ValueError, "decimal"),
        ({"dt": 1.0}, ValueError, "Nyquist"),
    ],
)
def test_bad_keywords(write, keywords, error, cause):
    with pytest.raises(error, match=cause):
        read_response(write(HEADER + BODY), **keywords)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_response(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        read_response(tmp_path)
    with pytest.raises(TypeError, match="path"):
        read_response(3)


def workbook(path, sheets, cell=float):
    book = openpyxl.Workbook()
    book.active.append(["Notes", datetime.date(2020, 1, 2), True])
    for title, function in sheets.items():
        sheet = book.create_sheet(title)
        sheet.append(["Filter test"])
        sheet.append([])
        sheet.append([None, "Frequency\n(kHz)", "Gain (dB)", "Phase (°)"])
        for f, value in zip(HERTZ, function(), strict=True):
            sheet.append([None, *map(cell, (f / 1e3, forms(value)["db"], forms(value)["deg"]))])
            sheet.append([])
    book.save(path)
    return path


@pytest.mark.parametrize("cell", [float, lambda value: str(value).replace(".", ",")])
def test_workbook(tmp_path, cell):
    assert_response(read_response(workbook(tmp_path / "book.dat", {"data": first}, cell)))


def test_workbook_with_several_sheets(tmp_path):
    path = workbook(tmp_path / "book.xlsx", {"low": first, "high": second})
    with pytest.raises(ValueError, match=r"'low'.*'high'.*select="):
        read_response(path)
    assert_response(read_response(path, select="high"), second)
