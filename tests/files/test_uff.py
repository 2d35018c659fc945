"""Frequency response functions in the Universal File Format."""

import struct

import numpy as np
import pytest

from mor_fit import FitWarning, read_model, read_response

HERTZ = 0.5 * np.arange(1, 8)
BASE = 1 / (1 + 1j * HERTZ)


def record(values=BASE, rsp=(1, 3), ref=(1, 3), *, kind=4, axis=(18, "Hz"), form="even", step=0.5):
    """One dataset 58, in single precision."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    numbers = np.column_stack([HERTZ] * (form == "uneven") + parts).ravel()
    binary = f"b{1:6}{2:6}{11:12}{4 * len(numbers):12}{0:6}{0:6}{0:12}{0:12}"
    points = "".join(f" {'NONE':10}{node:10}{direction:4}" for node, direction in (rsp, ref))
    sizes = f"{3 * len(parts) - 1:10}{len(values):10}{int(form != 'uneven'):10}"
    lines = ["    -1", "    58" + binary * (form == "binary"), *["NONE"] * 5]
    lines += [f"{kind:5}{0:10}{0:5}{0:10}{points}", f"{sizes}{0.5:13.5E}{step:13.5E}{0:13.5E}"]
    for code, unit in axis, (12, "m/s^2"), (13, "N"), (0, "NONE"):
        lines.append(f"{code:10}{0:5}{0:5}{0:5} {'NONE':20} {unit:20}")
    if form == "binary":
        body = struct.pack(f"<{len(numbers)}f", *numbers)
    else:
        cells = [f"{number:13.5E}" for number in numbers]
        body = "".join("".join(cells[k : k + 6]) + "\n" for k in range(0, len(cells), 6)).encode()
    return "\n".join([*lines, ""]).encode() + body + b"    -1\n"


@pytest.mark.parametrize(
    "content",
    [
        record(),
        record(form="uneven"),
        record(form="binary"),
        b"".join(line.ljust(80) + b"\r\n" for line in record().splitlines()),
        record().replace(b"E-", b"D-").decode().encode("utf-16"),
        b"    -1\n   151\ntest\n    -1\n" + record(abs(BASE), kind=6) + record(),
        record(axis=(18, "NONE")),
    ],
    ids=["even", "uneven", "binary", "padded", "Fortran", "with coherence", "no label"],
)
def test_one_record(write, content):
    response = read_response(write(content, "test.unv"))
    np.testing.assert_allclose(response.omega, 2 * np.pi * HERTZ)
    np.testing.assert_allclose(response, [[BASE]], rtol=1e-5)


def test_records_make_a_matrix_by_node_and_direction(write):
    content = (
        record(1 * BASE, (7, 1), (1, 3))
        + record(2 * BASE, (7, 3), (1, 3))
        + record(4 * BASE, (7, 3), (11, -2))
        + record(-3 * BASE, (7, -1), (11, -2))
    )
    response = read_response(write(content))
    assert response.output.values.tolist() == ["7+X", "7+Z"]
    assert response.input.values.tolist() == ["1+Z", "11-Y"]
    np.testing.assert_allclose(response, np.multiply.outer([[1, 3], [2, 4]], BASE), rtol=1e-5)


def test_part_of_an_incomplete_matrix_is_selected(write):
    path = write(record() + record(2 * BASE, (2, 3)) + record(3 * BASE, (2, 3), (2, 3)))
    with pytest.raises(ValueError, match=r"no matrix.*select='/1\+Z'"):
        read_response(path)
    np.testing.assert_allclose(read_response(path, select="/1+Z")[:, 0], [BASE, 2 * BASE], 1e-5)
    np.testing.assert_allclose(read_response(path, select=3), [[3 * BASE]], 1e-5)


def test_units_of_frequency(write):
    np.testing.assert_allclose(read_response(write(record(axis=(18, "rad/s")))).omega, HERTZ)
    path = write(record(axis=(0, "NONE")))
    with pytest.warns(FitWarning, match="no unit of frequency"):
        read_response(path)
    np.testing.assert_allclose(read_response(path, units="kHz").omega, 2e3 * np.pi * HERTZ)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (record(kind=3) + record(BASE.real, kind=1), "'cross spectrum', 'time response'"),
        (record(abs(BASE)), "no phase"),
        (record(axis=(20, "NONE")), "no known frequency"),
        (record() + record(), "once for each"),
        (record() + record(rsp=(2, 3), step=0.6), "same frequencies"),
        (record() + record(rsp=(2, 3))[:-30], "cut short"),
        (record()[:-34] + b"    -1\n", "declares 7"),
        (record().replace(b"8.00000E-01", b"8.0oo00E-01"), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(write, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_response(write(content))


def test_it_is_no_model(write):
    with pytest.raises(ValueError, match="read_response"):
        read_model(write(record()))
