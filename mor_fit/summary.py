"""A reduction in a few lines: as plain values, as text and as HTML."""

import html
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import control
import numpy as np
import scipy.linalg
import xarray as xr

from mor_fit.bode_errors import BodeErrors
from mor_fit.common.arrays import ComplexArray
from mor_fit.common.labels import encodable
from mor_fit.lti.delay import looks_delayed
from mor_fit.lti.passivity import PRINTED, Passivity
from mor_fit.lti.state_space import Realization
from mor_fit.sources.network import stored_network

NAMED_WEIGHTS = ("channels", "relative", "noise")
_NORMS = {"hinf": "peak", "h2": "H2", "rms": "RMS"}
_BODE_UNITS = {"db": "dB", "degrees": "deg"}
_SHOWN_POLES, _SHOWN_DELAYS = 5, 9
# A relative error of 10% is about 1 dB or 6 degrees, where two Bode curves visibly part.
_VISIBLE = 0.1
_VISIBLE_AT_DC = 0.01  # a steady-state offset is noticed sooner
_HIDDEN = 3  # an error this many times the reported one is a surprise, and gets a hint


def figures(
    *, system: control.StateSpace, response: xr.Dataset, options: dict[str, Any], **members: Any
) -> dict[str, Any]:
    """What a summary says, in values that JSON can hold."""
    errors = BodeErrors(response, options.get("band"))
    held_out = response.attrs.get("held_out_error")
    return {
        "order": int(system.nstates),
        "outputs": list(system.output_labels),
        "inputs": list(system.input_labels),
        "dt": system.dt or 0,
        "delay": members["delay"].tolist(),
        "stable": members["stable"],
        "passive": options.get("passive"),
        "method": members["method"],
        "norm": options.get("norm", "hinf"),
        "weighted": any(options.get(key) is not None for key in ("weight", "loop")),
        "error": float(members["error"]),
        "absolute_error": float(members["absolute_error"]),
        "worst_channel": _worst_channel(response),
        **errors.in_db_and_degrees(),
        "dc_error": errors.at_dc(),
        "noise": errors.noise_level(),
        "held_out_error": None if held_out is None else float(held_out),
        "evaluations": int(members["evaluations"]),
        "hints": [
            *_delay_hint(response, options),
            *([] if options.get("passive") else _passivity_hint(system, response, members)),
            *_hints(errors, float(members["error"]), options),
        ],
    }


def _delay_hint(response: xr.Dataset, options: dict[str, Any]) -> Iterator[str]:
    values = response["reference"].transpose("omega", "output", "input").values
    open_to_delay = options.get("delay") is None and not options.get("passive")
    if open_to_delay and looks_delayed(response["omega"].values, values):
        yield 'The phase falls as with a dead time: delay="auto" may save states.'


def _passivity_hint(
    system: control.StateSpace, response: xr.Dataset, members: dict[str, Any]
) -> Iterator[str]:
    """For a network whose samples are passive, if its model is not."""
    network = stored_network(response.attrs, system.input_labels, system.output_labels, "response")
    if network is None or system.dt or np.ptp(members["delay"]):
        return
    passivity = Passivity("bounded_real" if network.kind == "S" else "positive_real")
    values, noise = (
        response[name].transpose("omega", "output", "input").values if name in response else None
        for name in ("reference", "noise")
    )
    assert values is not None
    if passivity.is_violated(values, noise, PRINTED).any():
        return
    omega, slack = passivity.violations(Realization(system.A, system.B, system.C, system.D))
    if slack.size or not members["stable"]:
        fault = "it is unstable"
        if members["stable"]:
            amount = f"{1 - slack.min():.6g}" if network.kind == "S" else f"{slack.min():.3g}"
            what = "gain" if network.kind == "S" else "real part"
            fault = f"its {what} is {amount} at {omega[slack.argmin()]:.4g} rad/s"
        yield f"The samples are passive, but the model is not: {fault}. Use passive=True."


def _hints(errors: BodeErrors, error: float, options: dict[str, Any]) -> Iterator[str]:
    """The option that helps with each fault that a small `error` hides."""
    weight = options.get("weight")
    # A loop or a weighting system says that the caller wants the error uneven.
    if error > _VISIBLE or options.get("loop") or weight not in (None, *NAMED_WEIGHTS):
        return
    poor = max(_VISIBLE, _HIDDEN * error)
    # Without a tolerance, noisy samples are fitted against their noise, weak ones included.
    by_noise = bool(errors.noise_level()) and weight is None and options.get("tol") is None
    even = by_noise or weight in ("relative", "noise")
    neglected = (errors.excess_by_channel() > poor) & (weight is None and not even)
    if neglected.any():
        yield 'Weak channels are followed poorly: try weight="channels".'
    # Where prediction has chosen the order, more states would only copy what is left.
    settled = even and errors.noise_level() and options.get("order") is options.get("tol") is None
    if errors.excess_nearly_everywhere(~neglected) > poor and not settled:
        cure = "more states" if even else 'weight="relative"'
        yield f"Low gains are followed poorly: try {cure}, or band=(low, high)."
    if errors.excess_at_dc() > max(_VISIBLE_AT_DC, _HIDDEN * error) and not options.get("match_dc"):
        yield "The DC gain is off: match_dc=True makes it exact."


def _worst_channel(response: xr.Dataset) -> dict[str, Any]:
    errors = response["channel_error"].transpose("output", "input")
    row, column = np.unravel_index(np.argmax(errors.values), errors.shape)
    return {
        "output": str(errors["output"].values[row]),
        "input": str(errors["input"].values[column]),
        "error": float(errors.values[row, column]),
    }


def as_text(summary: dict[str, Any], *, hertz: bool = False) -> str:
    """The summary as a heading and aligned rows, which standard output can print."""
    rows = [f"  {name:<15}{printable(value)}" for name, value in _rows(summary, hertz)]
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
    rows = []
    for k, pole in enumerate(poles[:_SHOWN_POLES]):
        place = f"{pole['real']:.4g}" + (f" +/- {pole['imag']:.4g}j" if pole["imag"] else "")
        mode = f"{_frequency(pole['omega'], hertz)}, damping {pole['damping']:.3g}"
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


def _rows(summary: dict[str, Any], hertz: bool = False) -> list[tuple[str, str]]:
    norm, worst = norm_name(summary), summary["worst_channel"]
    share = _percent(worst["error"])
    return [
        ("method", summary["method"]),
        *_delay_rows(summary),
        *([("passive", kind.replace("_", " "))] if (kind := summary["passive"]) else []),
        (
            "error",
            f"{summary['error']:.2e} relative, {summary['absolute_error']:.2e} absolute ({norm})",
        ),
        ("worst channel", f"{worst['input']} to {worst['output']}, off by {share} of its own peak"),
        *_bode_rows(summary, hertz),
        *([("output fit", percentages(summary["fit"]))] if "fit" in summary else []),
        ("evaluations", f"{summary['evaluations']:,}"),
        *(("hint", hint) for hint in summary["hints"]),
    ]


def percentages(fit: Iterable[float]) -> str:
    """Each output's fit on a time record."""
    return ", ".join(f"{percent:.1f}%" for percent in fit)


def _delay_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    delay = np.array(summary["delay"])
    if not delay.any():
        return
    unit = "periods" if summary["dt"] is True else "s"
    if np.ptp(delay) == 0:
        text = f"{delay.max():.5g}"
    elif delay.size > _SHOWN_DELAYS:
        text = f"{delay.min():.5g} to {delay.max():.5g}"
    else:
        text = "[" + "; ".join(", ".join(f"{tau:.5g}" for tau in row) for row in delay) + "]"
    yield "delay", f"{text} {unit}, apart from the states"


def _bode_rows(summary: dict[str, Any], hertz: bool) -> Iterator[tuple[str, str]]:
    """The rows in dB, degrees and percent, each only where it is known."""
    if typical := summary["typical_error"]:
        low, high = (_frequency(omega, hertz) for omega in summary["judged_band"])
        both = ", ".join(f"{typical[key]:.3g} {unit}" for key, unit in _BODE_UNITS.items())
        yield "typical error", f"{both} (median, {low.split()[0]} to {high})"
        worst = summary["worst_error"]
        places = (
            f"{worst[key]:.3g} {unit} at {_frequency(worst[f'{key}_omega'], hertz)}"
            for key, unit in _BODE_UNITS.items()
        )
        yield "worst error", ", ".join(places)
    if (dc := summary["dc_error"]) and dc["error"] is None:
        yield "DC gain", f"off by {dc['absolute_error']:.3g}, where the source's is zero"
    elif dc:
        yield "DC gain", f"off by {_percent(dc['error'])}"
    for name, key in ("noise", "noise"), ("held-out error", "held_out_error"):
        if summary[key] is not None:
            yield name, f"{_percent(summary[key])} of the response (median)"


def _percent(share: float) -> str:
    percent = 100 * share
    return f"{percent:,.0f}%" if 100 <= percent < 1e7 else f"{percent:.3g}%"


def _frequency(omega: float, hertz: bool) -> str:
    return f"{omega / (2 * np.pi):.4g} Hz" if hertz else f"{omega:.4g} rad/s"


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
