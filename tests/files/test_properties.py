"""The table reader returns what was written, and no damage to any format crashes a reader."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from mor_fit.exceptions import FitWarning
from mor_fit.files import read_response, read_source
from tests.files.known import OMEGA, first, forms
from tests.files.test_instruments import ONE_TRACE
from tests.files.test_misreadings import READ
from tests.files.test_touchstone import VERSION_1, VERSION_2
from tests.files.test_uff import record

FREQUENCIES = {"Hz": 2 * np.pi, "kHz": 2e3 * np.pi, "GHz": 2e9 * np.pi, "rad/s": 1}
PARTS = {
    "db": ("Gain", "dB"),
    "abs": ("Magnitude", "linear"),
    "deg": ("Phase", "°"),
    "rad": ("Angle", "rad"),
    "re": ("Real", "V"),
    "im": ("Imaginary", "V"),
}
PAIRS = [("db", "deg"), ("db", "rad"), ("abs", "deg"), ("rad", "abs"), ("re", "im")]
SEPARATORS = [(",", "."), (", ", "."), *((s, m) for s in (";", "\t", "|", "   ") for m in ".,")]
TITLES = ["", "Filter test", "# made 2020-01-02, 12:00", "Start frequency;10 Hz", "Run 3, 25.5 C"]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    count=st.integers(2, 12),
    pairs=st.lists(st.sampled_from(PAIRS), min_size=1, max_size=3),
    unit=st.sampled_from(list(FREQUENCIES)),
    style=st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{} in {}", "{}_{}"]),
    separator=st.sampled_from(SEPARATORS),
    number=st.sampled_from(["{!r}", "{:.15e}", "{:+.15E}", '"{!r}"']),
    case=st.sampled_from([str, str.lower, str.upper]),
    title=st.sampled_from(TITLES),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_a_table_is_read_as_it_was_written(
    scratch, seed, count, pairs, unit, style, separator, number, case, title, end, encoding
):
    rng = np.random.default_rng(seed)
    omega = np.sort(10 ** rng.uniform(-2, 10, count))
    values = 10 ** rng.uniform(-6, 6, (len(pairs), count)) * np.exp(2j * np.pi * rng.random(count))
    table = {style.format("Frequency", unit): omega / FREQUENCIES[unit]}
    for k, pair in enumerate(pairs):
        table |= {f"CH{k} {style.format(*PARTS[part])}": forms(values[k])[part] for part in pair}
    delimiter, mark = separator
    numbers = np.array(list(table.values())).T.tolist()
    lines = [delimiter.join(number.format(x).replace(".", mark) for x in row) for row in numbers]
    path = scratch / "table.csv"
    path.write_bytes(case(end.join([title, delimiter.join(table), *lines])).encode(encoding))

    response = read_response(path)
    np.testing.assert_allclose(response.omega, omega, rtol=1e-12)
    np.testing.assert_allclose(response[:, 0], values, rtol=1e-12)
    assert response.output.values.tolist() == [case(f"CH{k}") for k in range(len(pairs))]


def read_or_refuse(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FitWarning)
        try:
            source = read_source(path)
        except ValueError as error:
            if "not laid out as expected" in str(error):  # no reader foresaw this
                raise
            return
    assert np.isfinite(source.values if hasattr(source, "omega") else source.D).all()


TEXTS = [(text[:900], "csv") for text in ONE_TRACE.values()]
TEXTS += [(text[:900], "csv") for text in READ.values()]
TEXTS += [(VERSION_1, "s2p"), (VERSION_2, "ts"), (record().decode(), "uff")] * 8
SPLINTERS = [
    *"\n\t ,;.\"'()[]|#!-+e°0\0",
    "1e999",
    "nan",
    "Hz",
    "dB",
    "1j",
    "Frequency (Hz)",
    "\n\n",
]
EDITS = st.tuples(
    st.floats(0, 1), st.integers(0, 30), st.sampled_from(SPLINTERS) | st.text(max_size=4)
)


@settings(max_examples=300)
@given(original=st.sampled_from(TEXTS), edits=st.lists(EDITS, min_size=1, max_size=5))
def test_mangled_text_gives_a_result_or_a_value_error(scratch, original, edits):
    text, extension = original
    for place, length, new in edits:
        start = int(place * len(text))
        text = text[:start] + new + text[start + length :]
    path = scratch / f"mangled.{extension}"
    path.write_bytes(text.encode(errors="replace"))
    read_or_refuse(path)


def binary_files():
    model = {"A": -scipy.sparse.eye(3, format="csc"), "B": np.ones((3, 1)), "Ts": 0.0}
    response = {"omega": OMEGA[:4], "H": first()[:4]}
    for save in (
        lambda file: scipy.io.savemat(file, model),
        lambda file: scipy.io.savemat(file, model, format="4"),
        lambda file: scipy.io.savemat(
            file, {"sys": model | {"InputName": np.array(["f"], object)}}
        ),
        lambda file: scipy.io.savemat(file, response, do_compression=True),
        lambda file: np.savez(file, **response),
    ):
        save(file := io.BytesIO())
        yield file.getvalue()


@settings(max_examples=300)
@given(
    index=st.integers(0, 4),
    edits=st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=3),
    kept=st.just(1) | st.floats(0, 1),
)
def test_mangled_bytes_give_a_result_or_a_value_error(scratch, index, edits, kept):
    content = bytearray(list(binary_files())[index])
    for place, byte in edits:
        content[int(place * len(content))] = byte
    path = Path(scratch, "mangled.bin")
    path.write_bytes(content[: int(kept * len(content))])
    read_or_refuse(path)
