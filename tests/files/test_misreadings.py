"""A row, column or unit that is not understood is never replaced by a guess in silence."""

import numpy as np
import pytest

from mor_fit import FitWarning, read_response
from tests.files.known import HERTZ, OMEGA, assert_response, first, forms, rows, second

PARTS = forms(first())


def table(header, *columns, separator=","):
    lines = (separator.join(map(repr, row)) for row in np.column_stack(columns).tolist())
    return "\n".join([header, *lines, ""])


def across(*fields, before="", separator=";"):
    return "".join(
        before + separator.join([heading, *rows(cell).split()]) + "\n" for heading, cell in fields
    )


def fixed_width(width, *headings):
    return "% " + " ".join(heading.ljust(width) for heading in headings) + "\n"


def displayed(setting, one, other):
    block = '\n\n"TRACE: {}"\n"FORMAT: {}"\n\n"Frequency (Hz)"\t"Data Real"\t"Data Imag"\n'
    return (
        f'Analyser 2.0\n"MEASURE PARAMETER: {setting}"\n"NUMBER of POINTS: 41"\n'
        + (block.format("A", "LOG") + rows(f"{{f}}\t{{{one}}}\t0"))
        + (block.format("B", "LINEAR") + rows(f"{{f}}\t{{{other}}}\t0"))
    )


MINUSES = [
    "(-Im(Z)) (Ohm)",
    "[-Z''] (Ohm)",
    "( - Im Z) / Ohm",
    "-(Im Z) (Ohm)",
    "Im(-Z) (Ohm)",
    "'-Z'' (Ohm)",
    "=-Z'' (Ohm)",
    "`-Zimag (Ohm)",
    "‐Z” (Ohm)",
    "-1*Im(Z) (Ohm)",
    "Im(Z)*(-1) (Ohm)",
    "Z_-imag (Ohm)",
    "$-Z''$",
    "—Im(Z)",
    "Im(Z) [-Ohm]",
]
PAIRS = [
    "Zre,Zimg",
    "z_re,z_img",
    "Zr,Zi",
    "rez,imz",
    "RealZ,ImagZ",
    "Storage Modulus (MPa),Loss Modulus (MPa)",
    "Elastic modulus [GPa],Viscous modulus [GPa]",
    "E' (MPa),E'' (MPa)",
    "E' (Storage) (MPa),E'' (Loss) (MPa)",
    "Z-real,Z-imag",
    "(Z)-real [-],(Z)-imag [-]",
    "Speichermodul [Pa],Verlustmodul [Pa]",
    "ESR (Ohm),X (Ohm)",
]
SETTINGS = (
    "EXPLAIN\nHOLD\tTWOPARAM\tF\t15\t0\tHold\tTime(s)\tE(V)\nMODE\tSELECTOR\t2\tMode\n"
    "START\tQUANT\t1.0E+005\tInitial Freq. (Hz)\nREST\tTABLE\t2\n\tPt\tT\tVf\tVm\n"
    "\t0\t0.5\t-0.3\t0.1\n\t1\t1.0\t-0.3\t0.1\nEOC\tQUANT\t-0.3\tOpen (V)\nZCURVE\tTABLE\n"
)
READ = {
    **{name: f"f (Hz),Re(Z) (Ohm),{name}\n" + rows("{f},{re},{neg}") for name in MINUSES},
    **{pair: f"f (Hz),{pair}\n" + rows("{f},{re},{im}") for pair in PAIRS},
    "a phase named delta": "f (Hz),|G*| (Pa),delta (deg)\n" + rows("{f},{abs},{deg}"),
    "a garbled hyphenated name": "f (Hz),CafÃ©-Bar re,CafÃ©-Bar im\n" + rows("{f},{re},{im}"),
    "negated phase": "f (Hz),|Z| (Ohm),(-Phase) (deg)\n" + rows("{f},{abs},{lag}"),
    "moduli beside a strain": "Freq\tStrain\tG'\tG''\tPhaseAngle\ttan delta\n"
    "rad/s\t%\tkPa\tkPa\t°\t\n" + rows("{w}\t1.{k}\t{re}\t{im}\t{deg}\t1"),
    "moduli beside an amplitude": "w,Strain amplitude (%),G' (Pa),G\" (Pa),Phase angle (deg)\n"
    + rows("{w},1.{k},{re},{im},{deg}"),
    "Z with the phase of Y": "f (Hz),|Z| (Ohm),Phase(Y) (deg)\n" + rows("{f},{abs},{deg_y}"),
    "Y with the phase of Z": "f (Hz),|Y| (S),θz (deg)\n" + rows("{f},{abs},{deg_y}"),
    "spelled out": "f (Hz),Admittance magnitude (S),Impedance phase (rad)\n"
    + rows("{f},{abs},{rad_y}"),
    "rms over peak to peak": "f (Hz),Vin (Vpp),Vout (Vrms),Phase (deg)\n"
    + rows(f"{{f}},{8**0.5},{{abs}},{{deg}}"),
    "peak to peak over rms": "f (Hz),Vin RMS (mV),Vout (V p-p),Phase (deg)\n"
    + rows(f"{{f}},{1000 / 8**0.5},{{abs}},{{deg}}"),
    "peak to peak over peak": "f (Hz),Vin_pk (V),Vout_pp (V),Phase (deg)\n"
    + rows("{f},1,{twice},{deg}"),
    "amplitudes in cells": "f (Hz),Input Amplitude,Output Amplitude,Phase (deg)\n"
    + rows("{f},1 Vpk,{twice} Vpp,{deg}"),
    "nepers": table("f (Hz),Gain / neper,Phase (deg)", HERTZ, np.log(PARTS["abs"]), PARTS["deg"]),
    "gon": table("f (Hz),Gain (dB),Phase (gon)", HERTZ, PARTS["db"], PARTS["deg"] / 0.9),
    "krad/s": table("Angular frequency (krad/s),re,im", OMEGA / 1e3, PARTS["re"], PARTS["im"]),
    "kiloohm": table("f (Hz),Z (kiloohm),Phase (deg)", HERTZ, PARTS["abs"] / 1e3, PARTS["deg"]),
    "a name in brackets": "f (Hz),Gain (out),Phase (out)\n" + rows("{f},{db},{deg}"),
    "noise ratio in dB": "f (Hz),SNR (dB),Gain (V/V),Phase (deg)\n" + rows("{f},6{k},{abs},{deg}"),
    "unwrapped degrees": table(
        "w,dB,phase", OMEGA, PARTS["db"], np.unwrap(PARTS["deg"], period=360)
    ),
    "settings like a header": SETTINGS
    + "\tPt\tFreq\tZreal\tZimag\n\t#\tHz\tohm\tohm\n"
    + rows("\t{k}\t{f}\t{re}\t{im}"),
    "fields in rows": "chunk;stamp;size;field\n"
    + across(
        ("frequency (Hz)", "{f}"),
        ("phase", "{rad}"),
        ("x", "{re}"),
        ("y", "{im}"),
        before="0;9;41;",
    ),
    "rows with a unit cell": across(
        ("Frequency,kHz", "{khz}"), ("Gain,dB", "{db}"), ("Phase,deg", "{deg}"), separator=","
    ),
    "displayed magnitude and phase": displayed("IMPEDANCE MAG PHASE (DEG)", "abs", "deg"),
    "displayed in radians": displayed("|Y|-Theta (rad)", "abs", "rad"),
    "displayed parts": displayed("IMPEDANCE REAL IMAG", "re", "im"),
    "displayed R and X": displayed("R-X", "re", "im"),
    "one quoted header": '"Sweep"\n"Freq(Hz) Ampl Z\'(a) Z\'\'(b)"\n'
    + rows("{f}, 0.01, {re}, {im}"),
    "quoted over tabs": '"Frequency (Hz)  Gain (dB)  Phase (deg)"\n' + rows("{f}\t{db}\t{deg}"),
    "constant angles": "Phi [deg],Theta [deg],Freq [kHz],dB(S21) [],ang_deg(S21) [deg]\n"
    + rows("0,90,{khz},{db},{deg}"),
    "constant angle of one name": "Phase [deg],Freq [Hz],Gain [dB],Phase [deg]\n"
    + rows("45,{f},{db},{deg}"),
    "constant angle and frequency": "f0 [GHz],Phase [deg],Freq [Hz],re(V1) [V],im(V1) [V]\n"
    + rows("2.4,0,{f},{re},{im}"),
    "fixed width": fixed_width(40, "freq (Hz)", "abs(u) (m), Point: 7", "arg(u) (rad), Point: 7")
    + rows("{f:<41}{abs:<41}{rad}"),
    "fixed width, filled": fixed_width(
        24, "freq (Hz)", "real(p) (Pa), Point: (0.5, 0, 1)", "imag(p) (Pa), Point: (0.5, 0, 1)"
    )
    + rows("{f:<25}{re:<25}{im}"),
    "commas in headings": "% freq (Hz),real(p) (Pa), Point: (0, 1),imag(p) (Pa), Point: (0, 1)\n"
    + rows("{f},{re},{im}"),
    "text filled with NULs": "Part,f (Hz),re,im\n" + rows("A\0\0,{f},{re},{im}"),
    "counted repeats": "Repeat,f (Hz),re,im\n" + rows("1,{f},{re},{im}\n2,{f},{re},{im}"),
    "a mode named Average": "Mode,f (Hz),re,im\n" + rows("Average,{f},{re},{im}"),
}


@pytest.mark.parametrize("name", READ)
def test_what_is_unambiguous_is_read(write, name):
    assert_response(read_response(write(READ[name])))


def test_degrees_show_through_an_inversion_and_a_right_half_plane_zero(write):
    s = 1j * OMEGA / OMEGA[20]
    value = (s / 10 - 1) / (s**2 + s + 1)
    phase = np.degrees(np.unwrap(np.angle(value)))
    text = table("w,dB,phase", OMEGA, forms(value)["db"], phase)
    np.testing.assert_allclose(read_response(write(text))[0, 0], value)


@pytest.mark.parametrize("heading", ["ESR (Ohm)", "Rs [Ω]", "Re(Z)"])
def test_a_real_part_with_a_phase(write, heading):
    value = 3 + second()
    text = table(f"f (Hz),{heading},Phase (deg)", HERTZ, value.real, np.angle(value, deg=True))
    np.testing.assert_allclose(read_response(write(text))[0, 0], value)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("woofer.zma", rows("{f} {abs} {deg}")),
        ("woofer.ZMA", "* Freq Mag Phase\n" + rows("{f}\t{abs}\t{deg}")),
        ("woofer.frd", "* Level (dB), Phase (degrees)\n" + rows("{f} {db} {deg}")),
    ],
    ids=["bare", "no units", "two headings"],
)
def test_loudspeaker_files_have_fixed_columns(write, name, text):
    assert_response(read_response(write(text, name)))


SUMS = ",".join(f"{values.sum():.6g}" for values in (HERTZ, PARTS["re"], PARTS["im"]))
MEANS = ",".join(f"{values.mean():.6g}" for values in (HERTZ, PARTS["re"], PARTS["im"]))
LABELLED = "Part,f (Hz),re,im\n" + rows("P{k},{f},{re},{im}")
NOTED = "Part,Day,f (Hz),re,im,Note\n{}" + rows("A,Mon,{f},{re},{im},ok") + "{}"


@pytest.mark.parametrize(
    "text",
    [
        LABELLED + f"Grand Total,{SUMS}\n",
        LABELLED + "Min,10,-1,-4\nMax,1e5,3,1\nStd Dev,2e4,1,1\n",
        LABELLED + f"Yhteensä,{SUMS}\n",
        LABELLED + f",{MEANS}\n",
        LABELLED.replace("P0,", f"Mittelwert,{MEANS}\nP0,"),
        LABELLED.replace("P20,", "Subtotal,5e3,9,9\nP20,"),
        "No,f (Hz),re,im\n" + rows("{k},{f},{re},{im}") + "Spread,5e3,1,1\n",
        "f (Hz),re,im\n" + rows("{f},{re},{im}") + f"\n{SUMS}\n",
        "f (Hz),Vin (V),Vout (V),deg\n5,inf,1,0\n" + rows("{f},1,{abs},{deg}"),
        NOTED.format("A,Mon,5,,1,ok\nA,Mon,6,,,\n", ""),
        NOTED.format("", "A,Mon,2e5,1,n/a,overload\n"),
    ],
    ids=lambda text: "",
)
def test_a_row_that_is_no_sample_is_left_out_with_a_warning(write, text):
    with pytest.warns(FitWarning, match="(?i)left out"):
        assert_response(read_response(write(text)))


def test_parameters_inside_the_sweep_make_runs(write):
    lines = "{f},a,1,{re},{im}\n{f},a,2.5,{re2},{im2}\n{f},b,1,0,1\n{f},b,2.5,1,0"
    path = write("f (Hz),Load,h (mm),re,im\n" + rows(lines))
    with pytest.raises(ValueError, match=r"4 runs.*Load=a h \(mm\)=2.5"):
        read_response(path)
    assert_response(read_response(path, select=1))
    assert_response(read_response(path, select="Load=a h (mm)=2.5"), second)


def test_a_swept_angle_makes_runs(write):
    lines = "0,{f},{abs},{deg}\n90,{f},{abs2},{deg2}"
    path = write("Phase [deg],Freq [Hz],mag(V1) [V],ang_deg(V1) [deg]\n" + rows(lines))
    assert_response(read_response(path, select="=90"), second)


def test_blocks_of_rows_make_runs(write):
    blocks = [
        across(("frequency", "{f}"), ("realz", re), ("imagz", im), before=f"{k};41;")
        for k, (re, im) in enumerate([("{re}", "{im}"), ("{re2}", "{im2}")])
    ]
    assert_response(read_response(write("".join(blocks)), units="Hz", select=2), second)


def flat_gain_with(dropouts):
    decibels = np.zeros(41)
    decibels[dropouts] = -30
    return table("w,Gain (dB),Phase", OMEGA, decibels, np.linspace(0, -5, 41))


def all_pass(order):
    x = OMEGA / OMEGA[20]
    return table("w,dB,phase", OMEGA, -10 * np.log10(1 + x**2), -(2 * order + 1) * np.arctan(x))


POLAR = rows("{f},{abs},{deg}")
REFUSED = {
    "'Rp \\(Ohm\\)' is one element": "f (Hz),Rp (Ohm),Theta (deg)\n" + POLAR,
    "'Parallel resistance.*one element": "f (Hz),Parallel resistance (Ohm),Phase (deg)\n" + POLAR,
    "'Theta.*no magnitude": "f (Hz),R (Ohm),Theta (deg)\n" + POLAR,
    "'ESR.*is a real part": "f (Hz),ESR (Ohm),Theta (deg)\n" + rows("{f},0.{k},-89.9"),
    "goes with 'Im\\(Y\\)": "f (Hz),Re(Z) (Ohm),Im(Y) (S)\n" + POLAR,
    "goes with 'Reflection": "f (Hz),Impedance: Magnitude (Ω),Reflection: Phase (°)\n" + POLAR,
    "goes with 'Y phase": "f (Hz),Z magnitude (m/N),Y phase (deg)\n" + POLAR,
    "MPa.*kPa.*same unit": "f (Hz),Storage modulus (MPa),Loss modulus (kPa)\n" + POLAR,
    "kOhm.*same unit": "f (Hz),Z' (kOhm),Z''\n" + POLAR,
    "ε'": "f (Hz),ε',ε''\n" + POLAR,
    "²' has a factor or a power": "f (Hz),|H|²,Phase (deg)\n" + POLAR,
    "'Power gain.*a power": "f (Hz),Power gain (linear),Phase (deg)\n" + POLAR,
    "1/min": "Angular frequency (1/min),re,im\n" + POLAR,
    "'Phase unit: mil'": "Phase unit: mil\nf (Hz),Gain (V/V),Phase\n" + POLAR,
    "2 runs": displayed("CS-RS", "re", "im"),
    "CITI": "CITIFILE A.01.00\nNAME DATA\nVAR FREQ MAG 2\nDATA S[1,1] RI\nBEGIN\n1,2\n3,4\nEND\n",
    "unit of 'Phase'": flat_gain_with([0]),
    "unit of 'Phase' is": flat_gain_with([7, 8, 30]),
    "unit of 'Phase' is not": flat_gain_with(slice(20, None)),
    "unit of 'phase'": all_pass(8),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_not_understood_is_refused_by_name(write, cause):
    with pytest.raises(ValueError, match=cause):
        read_response(write(REFUSED[cause]))


DOUBTED = {
    "'Strain \\(%\\)' was taken": "f (Hz),Strain (%),Phase (deg)\n" + POLAR,
    "'Drive amplitude.*was taken": "f (Hz),Drive amplitude (V),Phase (deg)\n" + POLAR,
    "'Leakage.*was taken": "f (Hz),Leakage (Ohm),Phase (deg)\n" + POLAR,
    "names differ": "f (Hz),Left magnitude (m),Right phase (deg)\n" + POLAR,
    "Only one of.*Vpp": "f (Hz),Vin (Vpp),Vout (V),Phase (deg)\n" + rows("{f},1,{abs},{deg}"),
    "'bel' in.*not a known unit": "f (Hz),Gain (bel),Phase (deg)\n" + rows("{f},{db},{deg}"),
    "'mil' in.*not a known unit": "f (Hz),Gain (dB),Phase / mil\n" + rows("{f},{db},{deg}"),
    "'Gain' has no unit": "f (Hz),Gain,Phase (deg)\n" + POLAR + "2e5,-999,0\n",
    "'Theta.*is constant": "Theta [deg],Freq [Hz],dB(Total)\n" + rows("90,{f},{db}"),
    "'phase' has no unit": all_pass(50),
}


@pytest.mark.parametrize("cause", DOUBTED)
def test_a_doubtful_reading_is_named_in_a_warning(write, cause):
    with pytest.warns(FitWarning, match=cause):
        read_response(write(DOUBTED[cause]))
