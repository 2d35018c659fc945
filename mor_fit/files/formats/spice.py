"""A model of an electrical network as a SPICE subcircuit, which docs/storage.md describes.

Each equation of ẋ = A x + B u, y = C x + D u is the current law at one node, and each term of it is
a voltage-controlled current source. Port k has the pin `pk`, and the nodes `uk` and `yk` for the
model's input and output. With the pin's voltage v and current i, and a resistance r for each port,
all of them are in volts:

    S:  u = (v + r i) / 2,  y = (v − r i) / 2,  where r is the reference impedance
    Y:  u = v,              y = r i,            where r is the port's typical impedance
    Z:  u = r i,            y = v,              likewise
"""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mor_fit.common.arrays import RealArray
from mor_fit.exceptions import warn
from mor_fit.lti.block_diagonal import block_diagonal
from mor_fit.lti.scaling import coupled_groups
from mor_fit.lti.schur import diagonal_poles
from mor_fit.lti.split import is_stable
from mor_fit.lti.state_space import Realization
from mor_fit.sources.network import NetworkParameters, stored_network

SUFFIXES = (".cir", ".sp", ".spice", ".ckt", ".lib", ".sub", ".subckt")

_LINE_WIDTH = 80  # of the list of pins: the oldest simulators read no further
_LONGEST_NAME = 48  # characters kept of a user's name, so that lines stay short
# All other characters of a name are escaped. In some simulator, several of them end a comment,
# continue a line or start an expression.
_UNSAFE = re.compile(r"[^A-Za-z0-9 _,:()\[\]/-]")
# Words that ngspice replaces wherever they stand, even as a subcircuit's name.
_RESERVED = ("gnd", "temper")
# Some simulators raise a small resistance to a minimum of their own, so none is under this.
_LEAST_OHMS = 1.0

_RENORMALISE = (
    "Renormalise the data to a real impedance, as skrf.Network.renormalize(50) does, and reduce "
    "that."
)
# For each of `network.CAVEATS`, the cause and the cure.
_CAVEATS = {
    "unknown": "the reference impedances of its S parameters are not known. Give them after R in "
    "the Touchstone file's option line, or as the attribute reference_impedance of the samples, "
    "with no reference_caveat.",
    "complex": f"its reference impedances are complex. {_RENORMALISE}",
    "frequency-dependent": f"its reference impedances are frequency-dependent. {_RENORMALISE}",
    "mixed-mode": "its parameters are mixed-mode, and each pin is one port against node 0. Convert "
    "them to single-ended ones, as skrf.Network.gmm2se does, and reduce those.",
}


def check_source(network: NetworkParameters | None, discrete: bool) -> None:
    """Refuse a source, or its model, that no subcircuit can stand for."""
    if discrete:
        cause = "it is in discrete time. Reduce a continuous response, with no dt."
    elif network is None:
        cause = (
            "it is not known to be the S, Y or Z parameters of a network. Reduce a Touchstone "
            "file, a skrf.Network or a table in ohms or siemens, and keep the same ports in the "
            "same order as inputs and as outputs. For any other source, set "
            "result.response.attrs['network_parameters'] in Python."
        )
    elif network.kind in ("G", "H"):
        cause = f"it has {network.kind} parameters. Convert them to S, Y or Z, and reduce those."
    elif network.caveat:
        cause = _CAVEATS[network.caveat]
    else:
        return
    raise ValueError(f"The model cannot be saved for SPICE: {cause}")


def write_subcircuit(path: Path, members: dict[str, Any]) -> None:
    """Write the model of a `Reduction`, with its delay, as one subcircuit."""
    system, response = members["system"], members["response"]
    inputs, outputs = (response[side].values.tolist() for side in ("input", "output"))
    network = stored_network(response.attrs, inputs, outputs, "result.response")
    check_source(network, discrete=bool(system.dt))
    assert network is not None
    if not is_stable(system.A):
        warn(
            "The model is not stable, so a transient simulation of its subcircuit may grow without "
            "bound. Unless the network itself is so, reduce it again with stable=True."
        )
    name = _identifier(members["stem"])
    pins = " ".join(f"p{k + 1}" for k in range(system.ninputs))
    lines = [
        *_header(members, network),
        *textwrap.wrap(f".subckt {name} {pins}", _LINE_WIDTH, subsequent_indent="+ "),
        *_elements(members, network),
        f".ends {name}",
    ]
    path.write_bytes("".join(f"{line}\n" for line in lines).encode("ascii"))


def _identifier(text: str) -> str:
    """A name for the subcircuit that every simulator takes as one plain word."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", text)[:_LONGEST_NAME]
    return name if name[:1].isalpha() and name.lower() not in _RESERVED else f"model_{name}"


def _quoted(text: str) -> str:
    """A user's name for the end of a comment, which it cannot leave."""
    escaped = _UNSAFE.sub(lambda match: f"<{ord(match[0]):x}>", text[:_LONGEST_NAME])
    return f'"{escaped}"'


def _header(members: dict[str, Any], network: NetworkParameters) -> Iterator[str]:
    system = members["system"]
    yield f"* {network.kind} parameters, written by mor-fit from the model {_quoted(system.name)}"
    yield f"* States: {system.nstates}. Relative error: {members['error']:.3g}."
    yield "* Each pin is one port, against node 0."
    for k, signals in enumerate(zip(system.input_labels, system.output_labels, strict=True)):
        reference = f"reference {network.impedances[k]:.10g} ohm, " if network.impedances else ""
        yield "* Pin p{}: {}input {}, output {}".format(k + 1, reference, *map(_quoted, signals))


def _elements(members: dict[str, Any], network: NetworkParameters) -> Iterator[str]:
    system, response, delay = members["system"], members["response"], members["delay"]
    ohms = np.array(network.impedances) if network.kind == "S" else _typical_ohms(response, network)
    # The powers of each port's resistance that turn the model's outputs and inputs into volts.
    out, into = (ohms**power for power in {"S": (0.5, 0.5), "Y": (1, 0), "Z": (0, 1)}[network.kind])
    in_volts = system.A, system.B / into, out[:, None] * system.C, out[:, None] * system.D / into
    model = block_diagonal(Realization(*in_volts))
    omega = response["omega"].values
    slowest = omega[omega > 0].min() if np.any(omega > 0) else 1.0

    for k, resistance in enumerate(ohms, 1):
        yield from _port(k, network.kind, resistance)
    # A delay differs from entry to entry, so inputs share states only if they share all delays.
    delays, group_of = np.unique(delay.T, axis=0, return_inverse=True)
    for group, seconds in enumerate(delays):
        driven = group_of.ravel() == group
        part = model._replace(B=model.B * driven, D=model.D * driven)
        tag = f"_{group + 1}" if len(delays) > 1 else ""
        outputs = [f"d{k}{tag}" if lag else f"y{k}" for k, lag in enumerate(seconds, 1)]
        yield from _state_space(part, outputs, tag, slowest)
        for k in np.flatnonzero(seconds).tolist():
            yield from _delay_line(outputs[k], f"y{k + 1}", seconds[k])


def _typical_ohms(response: xr.Dataset, network: NetworkParameters) -> RealArray:
    """The median impedance of each port. Any value gives the same network."""
    gains = np.abs(response["reduced"].transpose("omega", "output", "input").values)
    known = [own[np.isfinite(own) & (own > 0)] for own in np.diagonal(gains, axis1=1, axis2=2).T]
    sizes = np.array([np.median(own) if own.size else 1.0 for own in known])
    # A power of two scales the model without rounding.
    return np.exp2(np.round(np.log2(sizes if network.kind == "Z" else 1 / sizes)))


def _port(k: int, kind: str, ohms: float) -> Iterator[str]:
    """The elements that tie the pin's voltage and current to the model's input and output."""
    pin, u, y = f"p{k}", f"u{k}", f"y{k}"
    yield f"* Port {k}"
    # The pin's current is (v − 2y) / r for S, y / r for Y, and u / r for Z.
    yield from _shunt(pin, 1 / ohms if kind == "S" else 0, ohms)
    yield from _feed(pin, {u if kind == "Z" else y: (2 if kind == "S" else -1) / ohms})
    # The input's node holds u = v − y for S, u = v for Y, and 0 = v − y for Z.
    yield from _shunt(u, 0 if kind == "Z" else 1)
    yield from _feed(u, {pin: 1, y: 0 if kind == "Y" else -1})
    yield from _shunt(y, 1)


def _state_space(model: Realization, outputs: list[str], tag: str, slowest: float) -> Iterator[str]:
    """A node for each state that an input reaches, and currents of 1 A/V into `outputs`.

    Each state's equation is divided by its pole's frequency, or by `slowest` if that is higher.
    That frequency is then in the capacitor alone, and the other values are near 1 at any speed.
    """
    A, B, C, D = model
    inputs = [f"u{k + 1}" for k in range(len(D))]
    states = [f"x{k + 1}{tag}" for k in range(model.order)]
    gains = np.zeros(model.order)
    if model.order:
        rates = np.maximum(np.abs(diagonal_poles(A)), slowest)
        A, B = A / rates[:, None], B / rates[:, None]
        # Each block is scaled so that a volt at an input gives about a volt in its states.
        blocks = coupled_groups(A, "weak")
        np.maximum.at(gains, blocks, np.abs(B).max(axis=1))
        gains = gains[blocks]
        yield "* States"
    for k in np.flatnonzero(gains):
        yield f"C{states[k]} {states[k]} 0 {_number(1 / rates[k])}"
        yield from _shunt(states[k], -A[k, k])
        yield from _feed(states[k], {states[j]: A[k, j] for j in np.flatnonzero(A[k]) if j != k})
        yield from _feed(states[k], dict(zip(inputs, B[k] / gains[k], strict=True)))
    yield "* Outputs"
    for output, row in zip(outputs, np.hstack([C * gains, D]), strict=True):
        yield from _feed(output, dict(zip(states + inputs, row, strict=True)))


def _delay_line(start: str, output: str, seconds: float) -> Iterator[str]:
    """The current into `start` goes on into `output`, later by this much."""
    end = f"e{start}"
    yield from _shunt(start, 1)
    yield f"T{start} {start} 0 {end} 0 Z0=1 TD={_number(seconds)}"
    yield from _shunt(end, 1)
    yield from _feed(output, {end: 2})  # the line is matched at both ends, and takes half


def _shunt(node: str, siemens: float, ohms: float = 1.0) -> Iterator[str]:
    """A conductance to node 0, of any size and sign.

    Some simulators refuse a node with no resistor. Where the conductance cannot be one, the node
    gets one of `ohms`, and a source makes up the difference.
    """
    is_resistor = 0 < siemens <= 1 / _LEAST_OHMS
    ohms = 1 / siemens if is_resistor else max(ohms, _LEAST_OHMS)
    yield f"R{node} {node} 0 {_number(ohms)}"
    if not is_resistor:
        yield from _feed(node, {node: 1 / ohms - siemens})


def _feed(node: str, gains: dict[str, float]) -> Iterator[str]:
    """For each other node, a current into `node` of that one's voltage times its gain."""
    for other, gain in gains.items():
        if gain:
            yield f"G{node}_{other} 0 {node} {other} 0 {_number(gain)}"


def _number(value: float) -> str:
    """The shortest digits that give the value back exactly."""
    if not np.isfinite(value):
        raise ValueError(
            "The model cannot be saved for SPICE: its numbers overflow as element values. Check "
            "the units of the source, and reduce it again."
        )
    return repr(float(value))
