"""Tables in the layouts of instruments and simulators, read with no keyword."""

import numpy as np
import pytest

from mor_fit.files import read_response
from tests.files.known import assert_response, first, rows, second

RULE = "-" * 60 + "\n"
SPICE_PAGE = f"   filter\n   AC Analysis\n{RULE}Index   frequency       {{}}\n{RULE}"

ONE_TRACE = {
    "siglent": "Instrument Name,Scope\nStart Frequency,10Hz\nSweep Line,41\n"
    "Amplitude Axis Range,-80dB,20dB\nPhase Unit,Degree\nPhase Axis Range,-360Deg,0Deg\n"
    "Bode Data\nNumber of Points,41\nFrequency(Hz),CH2 Amplitude(dB),CH2 Phase(Deg)\n"
    + rows("{f},{db},{deg}"),
    "rigol": "Bode Data\nPara Set\nStartFreq,10Hz\nStopFreq,100kHz\nFreq(Hz),Gain(dB),Phase\n"
    + rows("{f},{db},{deg}"),
    "rohde_schwarz_scope": "Sample,Frequency in Hz,Gain in dB,Phase in °,Amplitude in Vpp\n"
    + rows("{k},{f},{db},{deg},0.2"),
    "rohde_schwarz_analyser": "# Version 1.00\n#\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;\n"
    + rows("{f};{re};{im};"),
    "keysight_scope": "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)\n"
    + rows("{k}, {f}, 0.2000, {db}, {deg}"),
    "keysight_analyser": "!CSV A.01.01\n!Source: Standard\n\nBEGIN CH1_DATA\n"
    "Freq(Hz),S21(DB),S21(DEG)\n" + rows("{f},{db},{deg}") + "END\n",
    "omicron_old": f"---Setup{RULE}Device: Analyser\nStart Frequency (Hz): 10\nProbe: 10:1\n{RULE}"
    "Frequency (Hz),TR1: Gain (Real),TR1: Gain (Imag),TR1: Gain (dB),"
    "TR2: Gain (Real),TR2: Gain (Imag),TR2: Gain (Degree)\n"
    + rows("{f},{re},{im},{db},{re},{im},{deg}"),
    "omicron_new": 'Frequency (Hz);"Trace 1: Gain: Real ";"Trace 1: Gain: Imaginary ";'
    'Trace 1: Gain: Magnitude (dB);"Trace 2: Gain: Real ";"Trace 2: Gain: Imaginary ";'
    "Trace 2: Gain: Phase (°)\n" + rows("{f};{re};{im};{db};{re};{im};{deg}").replace(".", ","),
    "omicron_polar": "Frequency (Hz);Trace 1: Impedance: Magnitude (Ω);"
    "Trace 2: Impedance: Phase (°)\n" + rows("{f};{abs};{deg}"),
    "omicron_frequency_twice": "Frequency (Hz);Trace 1: Gain: Magnitude (dB);Frequency (Hz);"
    "Trace 2: Gain: Phase (°)\n" + rows("{f};{db};{f};{deg}"),
    "waveforms": "#Network Analyzer - Bode\n#Start: 10 Hz\n#Steps: 41\n#Amplitude: 1 V\n\n"
    "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (deg)\n"
    + rows("{f},0.01,{db},{deg}"),
    "waveforms_linear": "Frequency (Hz)\tChannel 1 Magnitude (X)\tChannel 2 Magnitude (X)\t"
    "Channel 2 Phase (*)\n" + rows("{f}\t1.0\t{abs}\t{deg}"),
    "waveforms_impedance": "Frequency (Hz),Trace th (deg),Trace |Z| (Ohm),Trace Rs (Ohm),"
    "Trace Xs (Ohm)\n" + rows("{f},{deg},{abs},{re},{im}"),
    "red_pitaya": "Frequency [Hz], Amplitude [dB], Phase [deg]\n" + rows("{f}, {db}, {deg}"),
    "picoscope": "Frequency Log(Hz), Gain (dB), Phase (deg)\n" + rows("{log}, {db}, {deg}"),
    "ltspice_polar": "Freq.\tV(out)\n" + rows("{f:.14e}\t({db:.14e}dB,{deg:.14e}°)"),
    "ltspice_cartesian": "Freq.\tV(out)/V(in)\n" + rows("{f:.14e}\t{re:.14e},{im:.14e}"),
    "ltspice_node_named_phase": "Freq.\tV(phase)\n" + rows("{f}\t({db}dB,{deg}°)"),
    "ngspice_pages": SPICE_PAGE.format("v(out)")
    + rows("{k}\t{f:.12e}\t{re:.12e},\t{im:.12e}\t", slice(20))
    + f"\f\nIndex   frequency       v(out)\n{RULE}"
    + rows("{k}\t{f:.12e}\t{re:.12e},\t{im:.12e}\t", slice(20, None)),
    "ngspice_polar": SPICE_PAGE.format("vdb(out)        vp(out)") + rows("{k}\t{f}\t{db}\t{rad}\t"),
    "ngspice_page_each": SPICE_PAGE.format("vdb(out)")
    + rows("{k}\t{f}\t{db}\t")
    + SPICE_PAGE.format("vp(out)")
    + rows("{k}\t{f}\t{rad}\t"),
    "pspice": "Frequency , DB(V(out)) , P(V(out))\n" + rows("{f} , {db} , {deg}"),
    "xyce": "Index  FREQ  Re(V(2))  Im(V(2))\n" + rows("{k}  {f}  {re}  {im}") + "End of run\n",
    "hfss": '"Freq [MHz]","dB(S(2,1)) []","cang_deg(S(2,1)) [deg]"\n' + rows("{mhz},{db},{deg}"),
    "comsol": "% Model: beam.mph\n% freq (Hz)   abs(u) (m/N)   arg(u) (rad)\n"
    + rows("{f}   {abs}   {rad}"),
    "room_acoustics": "* Measurement\n* Freq(Hz) SPL(dB) Phase(degrees)\n" + rows("{f} {db} {deg}"),
    "numpy_savetxt": "# omega real imag\n" + rows("{w} {re} {im}"),
    "numpy_complex": "omega,H\n" + rows("{w},({re}{im:+}j)"),
    "matlab_complex": "freq_Hz,H\n" + rows("{f},{re}{im:+}i"),
    "pandas": ",freq_hz,mag_db,phase_deg\n" + rows("{k},{f},{db},{deg}"),
    "camel_case": "FreqHz,GainDb,PhaseDeg\n" + rows("{f},{db},{deg}"),
    "biologic": "ASCII FILE\nfi      1.000\n\n"
    "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tPhase(Z)/deg\t"
    "time/s\t<Ewe>/V\t|Ewe|/V\t|I|/A\tRe(Y)/Ohm-1\tIm(Y)/Ohm-1\t|Y|/Ohm-1\tPhase(Y)/deg\t\n"
    + rows(
        "{f}\t{re}\t{neg}\t{abs}\t{deg}\t{k}\t-0.1\t0.02\t0.01\t{re_y}\t{im_y}\t{abs_y}\t{deg_y}"
    ),
    "chi": "A.C. Impedance\nLow Frequency (Hz) = 10\n\n"
    "Freq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n" + rows("{f}, {re}, {im}, {abs}, {deg:.1f}"),
    "gamry": "EXPLAIN\nFREQINIT\tQUANT\t1.0E+005\tInitial Freq. (Hz)\nOCVCURVE\tTABLE\t2\n"
    "\tPt\tT\tVf\n\t#\ts\tV vs. Ref.\n\t0\t0.5\t-0.3\n\t1\t1.0\t-0.3\nZCURVE\tTABLE\n"
    "\tPt\tTime\tFreq\tZreal\tZimag\tZsig\tZmod\tZphz\tIdc\n\t#\ts\tHz\tohm\tohm\tV\tohm\t°\tA\n"
    + rows("\t{k}\t{k}\t{f}\t{re}\t{im}\t1\t{abs}\t{deg}\t1e-6", slice(None, None, -1)),
    "zplot": "ZPLOT2 ASCII\n"
    "  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\tErr\nEnd Comments\n"
    + rows("{f}\t0.01\t0\t{k}\t{re}\t{im}\t0\t0"),
    "lcr_meter": "Frequency (kHz),Z (Ohm),Theta (deg),Cs (F)\n" + rows("{khz},{abs},{deg},1e-9"),
    "resistance_reactance": "f [Hz];R [Ohm];X [Ohm]\n" + rows("{f};{re};{im}"),
    "units_row": "Frequency,Magnitude,Phase\nkHz,dB,deg\n" + rows("{khz},{db},{deg}"),
    "units_in_cells": "Frequency;Gain;Phase\n" + rows("{khz} kHz;{db} dB;{deg}°"),
    "units_in_spaced_cells": "Frequency Gain Phase\n" + rows("{f} Hz {db} dB {deg} deg"),
    "prefixes_in_cells": "Frequency (Hz),Gain (dB),Phase (deg)\n" + rows("{khz}k,{db},{deg}"),
    "spaced_headings": "Frequency (Hz) Gain (dB) Phase (deg)\n" + rows("{f} {db} {deg}"),
    "broken_headings": '"Frequency\n(Hz)",Gain (dB),Phase (deg)\n' + rows("{f},{db},{deg}"),
    "all_headings_broken": '"Frequency\n(Hz)","Gain\n(dB)","Phase\n(deg)"\n'
    + rows("{f},{db},{deg}"),
    "german": "Frequenz / Hz;Betrag / dB;Phase (Grad)\n" + rows("{f};{db};{deg}").replace(".", ","),
    "markdown": "| f (Hz) | gain (dB) | phase (rad) |\n|---|---|---|\n"
    + rows("| {f} | {db} | {rad} |"),
    "with_extras": "Time,Frequency (Hz),RBW (Hz),Gain (dB),"
    "Gain std (dB),Phase (deg),Coherence,Status\n"
    + rows("12:00:{k:02},{f},10,{db},0.1,{deg},0.99,ok"),
    "both_magnitudes": "Frequency (Hz),Omega (rad/s),|H|,Gain (dB),Phase (deg),Phase (rad)\n"
    + rows("{f},{w},{abs},{db},{deg},{rad}"),
    "voltages_and_gain": "f (Hz),Vin (V),Vout (V),Gain (V/V),Phase shift (deg)\n"
    + rows("{f},0.5,0.7,{abs},{deg}"),
    "abs_and_angle": "w,abs(H),angle(H) [rad]\n" + rows("{w},{abs},{rad}"),
    "named_gain_beside_stimulus": "f (Hz),Amplitude (Vpp),CH2 Gain (dB),Phase (°)\n"
    + rows("{f},0.2,{db},{deg}"),
    "split_units": "Frequency (K Hz),Gain (D B),Phase (Deg)\n" + rows("{khz},{db},{deg}"),
    "formula": "Frequency (rad·s⁻¹),20*log10(Vout/Vin),Phase (deg)\n" + rows("{w},{db},{deg} # ok"),
    "ratio": "Day,Hour,By,Mode,f (Hz),Vout/Vin,Phase (deg)\n" + rows("a,b,c,d,{f},{abs},{deg}"),
    "keysight_linear": "Freq(Hz),S21(MAG),S21(DEG)\n" + rows("{f},{abs},{deg}"),
    "ltspice_garbled": "Freq.\tV(out)\n" + rows("{f}\t({db}dB,{deg}\ufffd)"),
    "admittance_first": "f/Hz,Re(Y)/Ohm-1,Im(Y)/Ohm-1,Re(Z)/Ohm,Im(Z)/Ohm\n"
    + rows("{f},{re_y},{im_y},{re},{im}"),
    "autolab": "Index;Frequency (Hz);Z' (Ohm);-Z'' (Ohm);Z (Ohm);-Phase (°);Time (s)\n"
    + rows("{k};{f};{re};{neg};{abs};{lag};{k}"),
    "primes": "Number\tFrequency/Hz\tImpedance'/Ohm\tImpedance''/Ohm\n"
    + rows("{k}\t{f}\t{re}\t{im}"),
    "series_impedance": " Freq. [Hz]\t Zs' [Ohms]\t Zs'' [Ohms]\n" + rows("{f}\t{re}\t{im}"),
    "minus_in_brackets": "f (Hz),Z_real (Ohm),(-) Z_imag (Ohm)\n" + rows("{f},{re},{neg}"),
    "minus_after_name": "f (Hz),Cell Z' (Ohm),Cell -Z'' (Ohm)\n" + rows("{f},{re},{neg}"),
    "minus_as_word": "freq_hz,z_real,minus_z_imag\n" + rows("{f},{re},{neg}"),
    "minus_at_end": "freq_hz,z_real,z_imag_neg\n" + rows("{f},{re},{neg}"),
    "dash_is_no_minus": "f (Hz),CH1 - Real,CH1 - Imag\n" + rows("{f},{re},{im}"),
    "conductance": "Frequency (Hz),G (S),B (S)\n" + rows("{f},{re},{im}"),
    "lock_in": "Frequency (Hz),X (V),Y (V),R (V),Theta (deg)\n" + rows("{f},{re},{im},{abs},{deg}"),
    "demodulator": "% Frequency (Hz); Demod 1 X (V); Demod 1 Y (V)\n" + rows("{f}; {re}; {im}"),
    "quadrature": "Frequency (Hz),I,Q\n" + rows("{f},{re},{im}"),
    "handheld_analyser": "! FILETYPE CSV\n! DATA Freq,S21 Log Mag,S21 Phase\n! FREQ UNIT Hz\n"
    "! DATA UNIT dB\nBEGIN\n" + rows("{f},{db},{deg}") + "END\n",
    "labview": "Channels\t2\t\nSamples\t41\t41\nX0\t0.0\t0.0\n***End_of_Header***\n"
    "X_Value\tFrequency (Hz)\tGain (dB)\tPhase (deg)\tComment\n" + rows("\t{f}\t{db}\t{deg}"),
    "field_solver": '#"Frequency / kHz"\t"S2,1 [Re]"\t"S2,1 [Im]"\t"Ref.Imp. [Re]"\t'
    '"Ref.Imp. [Im]"\n#---\n' + rows("{khz}\t{re}\t{im}\t50\t0"),
    "kicad": "Frequency;V(/out) (gain);V(/out) (phase);\n" + rows("{f};{db};{deg};"),
    "ngspice_wrdata": " frequency  v(out)  v(out)\n" + rows(" {f}  {re}  {im}"),
    "j_first": "freq\tS(2,1)\n" + rows("{khz} kHz\t{re} + j{im}").replace("+ j-", "- j"),
    "julia": "w H\n" + rows("{w} {re} + {im}im").replace("+ -", "- "),
    "displacement": "\tFrequency [Hz]\tAmplitude [m]\tPhase Angle [°]\n"
    + rows("{k}\t{f}\t{abs}\t{deg}"),
    "accelerance": "f (Hz),Magnitude ((m/s²)/N),Phase (deg)\n" + rows("{f},{abs},{deg}"),
    "speed_by_torque": "f (Hz),Magnitude (rad/s/Nm),Phase (deg)\n" + rows("{f},{abs},{deg}"),
    "angle_by_torque": "f (Hz),Real (rad/Nm),Imag (rad/Nm)\n" + rows("{f},{re},{im}"),
    "reference_level": "f (Hz),Level (dB re 1 V),Phase (deg)\n" + rows("{f},{db},{deg}"),
    "turns": "f (Hz),Gain (dB),Phase (cycles)\n" + rows("{f},{db},{turns}"),
    "pi_controller": "f (Hz),PI gain x10 (dB),PI phase x10 (deg)\n" + rows("{f},{db},{deg}"),
    "two_voltages": "f (Hz),Vin (V),Vout (V),Phase (deg)\n" + rows("{f},2,{twice},{deg}"),
    "spaced_channels": "Frequency (Hz) Channel 1 Magnitude (dB) Channel 2 Magnitude (dB) "
    "Channel 2 Phase (deg)\n" + rows("{f} 0 {db} {deg}"),
    "notes_beside": "f (Hz),Gain (dB),Phase (deg),,,\n"
    + rows("{f},{db},{deg},,C1,1e-9", slice(1))
    + rows("{f},{db},{deg},,,", slice(1, None)),
    "across_the_page": "Filter test\n"
    + "".join(
        f"{heading},{','.join(rows(cell).split())}\n"
        for heading, cell in [("f (Hz)", "{f}"), ("Gain (dB)", "{db}"), ("Phase (deg)", "{deg}")]
    ),
    "french": "Fréquence (Hz);Gain (dB);Déphasage (degrés)\n" + rows("{f};{db};{deg}"),
    "russian": "Частота, Гц;Усиление, дБ;Фаза, град\n" + rows("{f};{db};{deg}"),
    "chinese": "频率(Hz),增益(dB),相位(度)\n" + rows("{f},{db},{deg}"),
    "frequency_last": "Phase (deg),Magnitude (dB),Frequency (Hz)\n" + rows("{deg},{db},{f}"),
}

TWO_TRACES = {
    "siglent": (
        "Frequency(Hz),CH2 Amplitude(dB),CH2 Phase(Deg),CH3 Amplitude(dB),CH3 Phase(Deg)\n"
        + rows("{f},{db},{deg},{db2},{deg2}"),
        ["CH2", "CH3"],
    ),
    "moku": (
        "% Frequency Response Analyzer\n% Sweep from 10 Hz to 100 kHz, 41 points\n%\n"
        "% Frequency (Hz), Channel 1 Magnitude (dB), Channel 1 Phase (deg), "
        "Math Magnitude (dB), Math Phase (deg)\n" + rows("{f}, {db}, {deg}, {db2}, {deg2}"),
        ["Channel 1", "Math"],
    ),
    "ltspice": (
        "Freq.\tV(a)\tI(R1)\n" + rows("{f}\t({db}dB,{deg}°)\t({db2}dB,{deg2}°)"),
        ["V(a)", "I(R1)"],
    ),
    "magnitudes_first": (
        "Freq (Hz),S11 Log Mag,S21 Log Mag,S21 Phase (deg),S11 Phase (deg)\n"
        + rows("{f},{db},{db2},{deg2},{deg}"),
        ["S11", "S21"],
    ),
    "numbered": (
        "f_hz,re1,im1,mag2_db,phase2_deg\n" + rows("{f},{re},{im},{db2},{deg2}"),
        ["1", "2"],
    ),
    "merged_cells": (
        ",left,,right,\nFrequency (Hz),Gain (dB),Phase (deg),Gain (dB),Phase (deg)\n"
        + rows("{f},{db},{deg},{db2},{deg2}"),
        ["left", "right"],
    ),
    "names_above": (
        "Frequency (Hz),left,,right,\n,Real,Imag,Real,Imag\n" + rows("{f},{re},{im},{re2},{im2}"),
        ["left", "right"],
    ),
    "unnamed": (
        "Frequency (Hz),Gain (dB),Phase (deg),Gain (dB),Phase (deg)\n"
        + rows("{f},{db},{deg},{db2},{deg2}"),
        ["y[0]", "y[1]"],
    ),
}


@pytest.mark.parametrize("name", ONE_TRACE)
@pytest.mark.parametrize("case", [str, str.upper, str.lower])
def test_one_trace(write, name, case):
    text = case(ONE_TRACE[name])
    if case is str.lower and name in ("hfss", "omicron_polar"):
        with pytest.raises(ValueError, match="units="):  # M has become m, and Ω has become ω
            read_response(write(text))
    else:
        assert_response(read_response(write(text)))


@pytest.mark.parametrize("name", TWO_TRACES)
def test_several_traces_become_outputs(write, name):
    text, outputs = TWO_TRACES[name]
    response = read_response(write(text))
    assert_response(response, first, second)
    assert response.output.values.tolist() == outputs


def test_equal_traces_with_their_own_names_both_stay(write):
    text = "Freq(Hz),S21(REAL),S21(IMAG),S12(REAL),S12(IMAG)\n" + rows("{f},{re},{im},{re},{im}")
    assert_response(read_response(write(text)), first, first)


def test_prefixes_of_units_are_applied(write):
    response = read_response(write("f/Hz,Z'/kOhm,-Z''/mOhm\n1,2,3\n2,4,5\n"))
    np.testing.assert_allclose(response[0, 0], [2e3 - 3e-3j, 4e3 - 5e-3j])
    response = read_response(write("f/Hz,Re(Y) (mS),Im(Y) (µS)\n1,2,3\n2,4,5\n"))
    np.testing.assert_allclose(response[0, 0], [2e-3 + 3e-6j, 4e-3 + 5e-6j])


@pytest.mark.parametrize(
    ("name", "skipped", "count", "output"),
    [("siglent_bode.csv", 29, 143, "CH3"), ("ltspice_ac.txt", 2, 181, "V(out)/V(in)")],
)
def test_real_exports(data_file, name, skipped, count, output):
    path = data_file(f"measured/{name}")
    plain = path.read_text("cp1252").translate(str.maketrans("\t", ",", "()dB°"))
    hertz, db, degrees = np.loadtxt(plain.splitlines()[skipped:], delimiter=",").T
    response = read_response(path)
    assert response.shape == (1, 1, count)
    assert response.output.item() == output
    np.testing.assert_allclose(response.omega, 2 * np.pi * hertz)
    np.testing.assert_allclose(response[0, 0], 10 ** (db / 20) * np.exp(1j * np.radians(degrees)))
