"""A reduction in a few lines: as plain values, as text and as HTML."""

import html
import sys
from typing import Any

import control
import numpy as np
import scipy.linalg
import xarray as xr

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.labels import encodable

_NORMS = {"hinf": "peak", "h2": "H2", "rms": "RMS"}
_SHOWN_POLES = 5


def figures(
    *, system: control.StateSpace, response: xr.Dataset, options: dict[str, Any], **members: Any
) -> dict[str, Any]:
    """What a summary says, in values that JSON can hold."""
    return {
        "order": int(system.nstates),
        "outputs": list(system.output_labels),
        "inputs": list(system.input_labels),
        "dt": system.dt or 0,
        "stable": members["stable"],
        "method": members["method"],
        "norm": options.get("norm", "hinf"),
        "weighted": any(options.get(key) is not None for key in ("weight", "loop")),
        "error": float(members["error"]),
        "absolute_error": float(members["absolute_error"]),
        "worst_channel": _worst_channel(response),
        "evaluations": int(members["evaluations"]),
    }


def _worst_channel(response: xr.Dataset) -> dict[str, Any]:
    errors = response["channel_error"].transpose("output", "input")
    row, column = np.unravel_index(np.argmax(errors.values), errors.shape)
    return {
        "output": str(errors["output"].values[row]),
        "input": str(errors["input"].values[column]),
        "error": float(errors.values[row, column]),
    }


def as_text(summary: dict[str, Any]) -> str:
    """The summary as a heading and aligned rows, which standard output can print."""
    rows = [f"  {name:<15}{printable(value)}" for name, value in _rows(summary)]
    return encodable("\n".join([_heading(summary), *rows]), sys.stdout)


def as_html(summary: dict[str, Any]) -> str:
    """The summary as a table in which names stay text."""
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{_escaped(value)}</td></tr>"
        for name, value in _rows(summary)
    )
    # The classes keep MathJax from reading a name between dollar signs as a formula.
    return (
        '<table class="tex2jax_ignore mathjax_ignore"><thead><tr>'
        f'<th colspan="2" {left}>{_heading(summary)}</th></tr></thead><tbody>{rows}</tbody></table>'
    )


def poles_as_text(poles: list[dict[str, float]], *, hertz: bool) -> str:
    """The first few of `dominant_poles`, as further rows of `as_text`."""
    scale, unit = (2 * np.pi, "Hz") if hertz else (1, "rad/s")
    rows = []
    for k, pole in enumerate(poles[:_SHOWN_POLES]):
        place = f"{pole['real']:.4g}" + (f" +/- {pole['imag']:.4g}j" if pole["imag"] else "")
        mode = f"{pole['omega'] / scale:.4g} {unit}, damping {pole['damping']:.3g}"
        rows.append(f"  {'' if k else 'dominant poles':<15}{place:<28}{mode}")
    return "\n".join(rows)


def methods_as_text(summaries: list[dict[str, Any]]) -> str:
    """One row for each method's summary with its `seconds`, or for its `failure`."""
    norm = norm_name(next(summary for summary in summaries if "failure" not in summary))
    layout = "{:<16}{:>6}{:>22}{:>15}{:>8}{:>9}"
    rows = [
        layout.format("method", "states", f"{norm} error", "worst channel", "stable", "seconds")
    ]
    for summary in summaries:
        if "failure" in summary:
            rows.append(f"{summary['method']:<16}failed: {summary['failure']}")
            continue
        errors = (f"{part['error']:.2e}" for part in (summary, summary["worst_channel"]))
        stable, seconds = "yes" if summary["stable"] else "no", f"{summary['seconds']:.2f}"
        rows.append(layout.format(summary["method"], summary["order"], *errors, stable, seconds))
    return "\n".join(rows)


def orders_table(summaries: dict[int, dict[str, Any]]) -> list[list[str]]:
    """A heading, and a row of cells for the summary at each order."""
    norm = norm_name(next(iter(summaries.values())))
    table = [["order", "states", f"{norm} error", "absolute", "worst channel", "stable"]]
    for order, summary in summaries.items():
        errors = summary["error"], summary["absolute_error"], summary["worst_channel"]["error"]
        cells = [f"{error:.2e}" for error in errors]
        table.append(
            [str(order), str(summary["order"]), *cells, "yes" if summary["stable"] else "no"]
        )
    return table


def table_as_text(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in table)


def table_as_html(table: list[list[str]]) -> str:
    head, *rows = (
        "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * (len(table) - 1), table, strict=True)
    )
    return f"<table><thead>{head}</thead><tbody>{''.join(rows)}</tbody></table>"


def printable(text: str) -> str:
    """`text` without control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _escaped(text: str) -> str:
    # JupyterLab ignores the classes, but no formula can span two elements.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _heading(summary: dict[str, Any]) -> str:
    parts = [
        _counted(summary["order"], "state"),
        _counted(len(summary["outputs"]), "output"),
        _counted(len(summary["inputs"]), "input"),
        "stable" if summary["stable"] else "not stable",
    ]
    if dt := summary["dt"]:
        parts.append("discrete" if dt is True else f"dt = {dt:g}")
    return "Reduction: " + ", ".join(parts)


def norm_name(summary: dict[str, Any]) -> str:
    return ("weighted " if summary["weighted"] else "") + _NORMS[summary["norm"]]


def _rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    norm, worst = norm_name(summary), summary["worst_channel"]
    percent = 100 * worst["error"]
    share = f"{percent:,.0f}%" if 100 <= percent < 1e7 else f"{percent:.3g}%"
    return [
        ("method", summary["method"]),
        (
            "error",
            f"{summary['error']:.2e} relative, {summary['absolute_error']:.2e} absolute ({norm})",
        ),
        ("worst channel", f"{worst['input']} to {worst['output']}, off by {share} of its own peak"),
        ("evaluations", f"{summary['evaluations']:,}"),
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def dominant_poles(system: control.StateSpace) -> list[dict[str, float]]:
    """One of each conjugate pair, by falling height of its own peak; unstable ones come first."""
    if system.nstates == 0:
        return []
    poles, left, right = scipy.linalg.eig(system.A, left=True)
    margins = 1 - np.abs(poles) if system.dt else -poles.real
    sizes = np.linalg.norm(system.C @ right, axis=0) * np.linalg.norm(
        left.conj().T @ system.B, axis=1
    )
    with np.errstate(all="ignore"):
        residues = sizes / np.abs(np.sum(left.conj() * right, axis=0))
        heights = np.where(margins > 0, residues / margins, np.inf)
    ranked = poles[np.argsort(-heights, kind="stable")]
    ranked = ranked[ranked.imag >= 0]
    return [
        {"real": float(pole.real), "imag": float(pole.imag), "omega": omega, "damping": damping}
        for pole, omega, damping in zip(ranked, *_modes(ranked, system.dt), strict=True)
    ]


def _modes(poles: ComplexArray, dt: float | bool | None) -> tuple[list[float], list[float]]:
    """Natural frequencies and damping ratios."""
    with np.errstate(all="ignore"):
        s = np.log(poles) if dt else poles
        damping = -np.cos(np.angle(s))
    damping[s.real == 0] = 0
    return (np.abs(s) / float(dt or 1)).tolist(), damping.tolist()
