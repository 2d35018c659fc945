import numpy as np
import pytest
from skrf.io.touchstone import Touchstone

from mor_fit import FitWarning, read_response
from tests.files.known import forms

VERSION_1 = """! an amplifier
# MHz S RI R 50
1  0.11 1  0.21 2  0.12 3  0.22 4
2  0.11 5  0.21 6  0.12 7  0.22 8  ! a remark
! noise
1  1.5 0.4 30 0.3
2  1.6 0.4 35 0.3
"""
VERSION_2 = """[Version] 2.0
# MHz S RI R 50
[Number of Ports] 2
[Two-Port Data Order] 12_21
[Number of Frequencies] 2
[Reference] 50
  75
[Begin Information]
[End Information]
[Network Data]
1  0.11 1  0.12 3
   0.21 2  0.22 4
2  0.11 5  0.12 7  0.21 6  0.22 8
[Noise Data]
1  1.5 0.4 30 0.3
[End]
"""
AMPLIFIER = [
    [[0.11 + 1j, 0.11 + 5j], [0.12 + 3j, 0.12 + 7j]],
    [[0.21 + 2j, 0.21 + 6j], [0.22 + 4j, 0.22 + 8j]],
]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (VERSION_1, "a.s2p"),
        (VERSION_1.lower(), "a.S2P"),
        (VERSION_1, "a.txt"),
        (VERSION_1.replace(".", ","), "a.s2p"),
        (VERSION_1.replace("MHz S RI R 50", "ri R 50 MHZ"), "a.s2p"),
        (VERSION_2, "a.ts"),
        (VERSION_2.upper(), "a.s2p"),
        (VERSION_2.replace("[Reference] 50\n  75", "[Reference]"), "a.dat"),
    ],
    ids=lambda value: value[:7],
)
def test_two_ports_in_either_order(write, text, name):
    response = read_response(write(text, name))
    np.testing.assert_allclose(response, AMPLIFIER)
    np.testing.assert_allclose(response.omega, [2e6 * np.pi, 4e6 * np.pi])
    assert response.sel(output="b2", input="a1")[0] == 0.21 + 2j


@pytest.mark.parametrize("ports", [1, 3, 5])
@pytest.mark.parametrize(
    ("form", "parts"), [("DB", ("db", "deg")), ("MA", ("abs", "deg")), ("RI", ("re", "im"))]
)
def test_other_sizes_run_by_rows(write, ports, form, parts):
    values = np.random.default_rng(0).normal(size=(3, ports, ports, 2)) @ [1, 1j]
    text = f"# kHz S {form} R 75\n"
    for k, matrix in enumerate(values):
        text += str(k)
        for row in matrix:
            pairs = [" {} {}".format(*(forms(value)[part] for part in parts)) for value in row]
            text += "".join("".join(pairs[at : at + 4]) + "\n" for at in range(0, ports, 4))
    response = read_response(write(text, f"a.s{ports}p", "utf-16"))
    np.testing.assert_allclose(response, values.transpose(1, 2, 0))
    np.testing.assert_allclose(response.omega, [0, 2e3 * np.pi, 4e3 * np.pi])


def test_descending_frequencies_are_not_noise_data(write):
    lines = VERSION_1.splitlines()
    np.testing.assert_allclose(read_response(write("\n".join(lines[3:0:-1]), "a.s2p")), AMPLIFIER)


@pytest.mark.parametrize("triangle", ["Lower", "Upper"])
def test_half_of_a_symmetric_matrix(write, triangle):
    text = f"[Version] 2.0\n# Hz S RI\n[Number of Ports] 2\n[Matrix Format] {triangle}\n"
    response = read_response(write(text + "[Network Data]\n1 1 0 2 0 3 0\n2 1 0 2 0 3 0\n", "a.ts"))
    np.testing.assert_array_equal(response[..., 0], [[1, 2], [2, 3]])


@pytest.mark.parametrize(
    ("parameter", "scale", "inputs"),
    [
        ("Z", 50, ["i1", "i2"]),
        ("Y", 1 / 50, ["v1", "v2"]),
        ("H", [[[50], [1]], [[1], [1 / 50]]], ["i1", "v2"]),
        ("G", [[[1 / 50], [1]], [[1], [50]]], ["v1", "i2"]),
    ],
)
def test_other_parameters_stay_what_they_are(write, parameter, scale, inputs):
    old, new = (text.replace(" S ", f" {parameter} ") for text in (VERSION_1, VERSION_2))
    response = read_response(write(old, "a.s2p"))
    np.testing.assert_allclose(response, np.multiply(AMPLIFIER, scale))
    assert response.input.values.tolist() == inputs
    np.testing.assert_allclose(read_response(write(new, "a.ts")), AMPLIFIER)


def test_port_names_become_labels(write):
    response = read_response(write("! Port[1] = U1.in\n! Port[2] = <b>\n" + VERSION_1, "a.s2p"))
    assert response.output.values.tolist() == ["U1_in", "<b>"]


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        (VERSION_1, "a.s3p", "3 ports take 19"),
        ("# Hz S RI\n1 0 0\n2 0 0\n3 0 0\n", "a.s2p", "extension is wrong"),
        (VERSION_1[: VERSION_1.index("0.12 7")], "a.s2p", "line 4.*cut short"),
        (VERSION_1.replace("0.21 6", "0.2l 6"), "a.s2p", "line 4.*not all numbers"),
        (VERSION_1.replace("# MHz S RI R 50", ""), "a.s2p", "no option line"),
        (VERSION_1.replace("MHz", "furlong"), "a.s2p", "'furlong'"),
        (VERSION_2.replace("Frequencies] 2", "Frequencies] 3"), "a.ts", "declares 3"),
        (VERSION_2.replace("[Number of Ports] 2", ""), "a.ts", "Number Of Ports"),
        ("# Hz S RI\n", "a.s1p", "no network data"),
    ],
    ids=lambda value: value[:12],
)
def test_damage_is_named(write, text, name, cause):
    with pytest.raises(ValueError, match=cause):
        read_response(write(text, name))


def test_a_table_keyword_is_not_ignored(write):
    with pytest.raises(ValueError, match="units does not apply"):
        read_response(write(VERSION_1, "a.s2p"), units="Hz")


@pytest.mark.parametrize("name", ["analyser_4port.s4p", "simulated_4port_dc.s4p"])
def test_real_files(data_file, name):
    path = data_file(f"measured/{name}")
    hertz, values = Touchstone(str(path)).get_sparameter_arrays()
    response = read_response(path)
    np.testing.assert_allclose(response.omega, 2 * np.pi * hertz)
    np.testing.assert_allclose(response.transpose("omega", ...), values, atol=1e-4)
    np.testing.assert_array_equal(response.transpose("omega", ...)[1:], values[1:])


@pytest.mark.parametrize("reference", ["", "[Reference] 50\n 75\n", "[Reference]\n50 75\n"])
def test_version_2_without_its_network_data_keyword(write, reference):
    start, end = VERSION_2.index("[Reference]"), VERSION_2.index("1  0.11")
    text = VERSION_2[:start] + reference + VERSION_2[end:]
    np.testing.assert_allclose(read_response(write(text, "a.ts")), AMPLIFIER)


def test_a_missing_order_of_two_ports_is_not_guessed_in_silence(write):
    with pytest.warns(FitWarning, match="Two-Port Data Order"):
        read_response(write(VERSION_2.replace("[Two-Port Data Order] 12_21", ""), "a.ts"))
