"""What the packages print can go to any stream, such as redirected output on Windows."""

import ast
import contextlib
import inspect
import io
from pathlib import Path

import control
import numpy as np
import pytest

import mor_fit
from benchmarks_slicot.accuracy.command import _SECTIONS

ROOT = Path(__file__).resolve().parents[1]


def printed(thing, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(thing)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "shown"), [("ascii", "\\xe9\\u03a9"), ("cp1252", "é\\u03a9"), ("utf-8", "éΩ")]
)
def test_a_users_names_are_escaped_only_where_the_stream_lacks_them(encoding, shown):
    model = mor_fit.Descriptor(-np.eye(1), [[1]], [[1]], outputs="éΩ", name="éΩ")
    assert shown in printed(model, encoding)
    assert shown in printed(mor_fit.reduce(model, 1), encoding)


def test_a_comparison_prints():
    lag = control.tf(1, [1, 1])
    assert "channel_error" in printed(mor_fit.compare(lag, {"double": 2 * lag}), "ascii")


def strings(tree):
    """The string literals that are not docstrings."""
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in docstrings
        ):
            yield node


def messages(tree):
    """The string literals in errors and warnings."""
    for node in ast.walk(tree):
        warns = isinstance(node, ast.Call) and ast.unparse(node.func).endswith("warn")
        if warns or isinstance(node, ast.Raise):
            yield from strings(node)


def test_our_own_words_are_ascii():
    found = []
    for path in [*(ROOT / "mor_fit").rglob("*.py"), *(ROOT / "benchmarks_slicot").rglob("*.py")]:
        name = path.relative_to(ROOT)
        # The readers hold patterns for the world's headings and units, and plots draw any letter.
        # The summaries of loops have their own tests.
        mixed = {"files", "loop", "plots", "plot.py"} & set(name.parts)
        literals = (messages if mixed else strings)(ast.parse(path.read_text(encoding="utf-8")))
        found += [f"{name}:{node.lineno}" for node in literals if not node.value.isascii()]
    assert found == []


def test_the_benchmarks_headings_are_ascii():
    assert all(inspect.getdoc(section.measure).isascii() for section in _SECTIONS.values())
