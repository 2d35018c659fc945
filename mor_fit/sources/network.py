"""What kind of electrical network a response describes, and the attributes that record it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import Array
from mor_fit.common.labels import valid_name

KINDS = ("S", "Y", "Z", "G", "H")
CAVEATS = ("unknown", "complex", "frequency-dependent", "mixed-mode")

# The attributes, which docs/sources.md describes.
_KIND, _IMPEDANCE, _CAVEAT = "network_parameters", "reference_impedance", "reference_caveat"
_INPUTS, _OUTPUTS = "port_inputs", "port_outputs"
# An impedance is real and constant if it is so to this relative error, which allows for a solver's
# rounding. Ignoring that much changes an S parameter by about as little.
_SAME_IMPEDANCE = 1e-6


class NetworkParameters(NamedTuple):
    """Says that a square response is a network's, whose port k is input k and output k.

    Attributes
    ----------
    kind
        One of `KINDS`. Z is in ohms and Y in siemens.
    impedances
        For S with no `caveat`, each port's reference impedance in ohms. Otherwise empty.
    caveat
        Empty, or which of `CAVEATS` keeps the ports from being plain pins with a resistance each.
    """

    kind: str
    impedances: tuple[float, ...] = ()
    caveat: str = ""


def scattering(references: ArrayLike) -> NetworkParameters:
    """S parameters for these reference impedances, shaped (ports,) or (frequencies, ports)."""
    values = np.atleast_2d(np.asarray(references, complex))
    if not (values.size and np.isfinite(values).all() and values.all()):
        return NetworkParameters("S", caveat="unknown")
    slack = _SAME_IMPEDANCE * np.abs(values[0])
    if np.any(np.abs(values - values[0]) > slack):
        return NetworkParameters("S", caveat="frequency-dependent")
    if np.any(np.abs(values.imag) > slack):
        return NetworkParameters("S", caveat="complex")
    if np.any(values.real < 0):
        return NetworkParameters("S", caveat="unknown")
    return NetworkParameters("S", tuple(values[0].real.tolist()))


def network_attrs(
    network: NetworkParameters | None, inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, Any]:
    """The attributes that record `network`, in a form that netCDF and JSON can hold.

    xarray keeps attributes when channels are selected, so they name the signals that they are for.
    """
    if network is None:
        return {}
    attrs = {_KIND: network.kind, _INPUTS: _compact(inputs), _OUTPUTS: _compact(outputs)}
    if network.impedances:
        attrs[_IMPEDANCE] = _compact(network.impedances)
    return attrs | ({_CAVEAT: network.caveat} if network.caveat else {})


def _compact(values: Sequence[Any]) -> Any:
    """A list, or its only item, which is what netCDF would give back."""
    return list(values) if len(values) > 1 else values[0]


def stored_network(
    attrs: Mapping[Any, Any], inputs: Sequence[str], outputs: Sequence[str], argument: str
) -> NetworkParameters | None:
    """The network that `attrs` record, for a response that now has these signals.

    Any choice of whole ports is a network too: the others are matched for S, shorted for Y and
    open for Z. Any other choice of signals is none.
    """
    if attrs.get(_KIND) is None:
        return None
    kind = _one_of(KINDS, str(attrs[_KIND]).upper(), _KIND, argument)
    caveat = str(attrs.get(_CAVEAT) or "")
    caveat = caveat and _one_of(CAVEATS, caveat, _CAVEAT, argument)
    all_inputs = _names(attrs.get(_INPUTS, inputs))
    all_outputs = _names(attrs.get(_OUTPUTS, outputs))
    if len(all_inputs) != len(all_outputs):
        raise ValueError(
            f"{argument} has the attribute {_KIND}, but {len(all_outputs)} outputs and "
            f"{len(all_inputs)} inputs. A network has one of each for every port: give the whole "
            "matrix, or delete the attribute."
        )
    ports = _ports(inputs, all_inputs)
    if ports is None or ports != _ports(outputs, all_outputs):
        return None
    if _INPUTS not in attrs and _numbered_out_of_order(inputs, outputs):
        return None
    if kind in "GH" and ports != [0, 1]:  # their two ports are driven in different ways
        return None
    if kind != "S" or caveat:
        return NetworkParameters(kind, caveat=caveat)
    if attrs.get(_IMPEDANCE) is None:
        return NetworkParameters(kind, caveat="unknown")
    return scattering(_impedances(attrs[_IMPEDANCE], len(all_inputs), argument)[ports])


def _one_of(choices: tuple[str, ...], value: str, name: str, argument: str) -> str:
    if value not in choices:
        raise ValueError(
            f"{argument} has the attribute {name}={value!a}. Set it to one of "
            f"{', '.join(map(repr, choices))}, or delete it."
        )
    return value


def _names(value: Any) -> list[str | None]:
    return [valid_name(name) for name in np.ravel(value)]


def _ports(signals: Sequence[str], names: list[str | None]) -> list[int] | None:
    """The port of each signal, or None if one of them has no port."""
    port_of = {name: port for port, name in enumerate(names)}
    return [port_of[name] for name in signals] if port_of.keys() >= set(signals) else None


def _numbered_out_of_order(inputs: Sequence[str], outputs: Sequence[str]) -> bool:
    """Whether names such as b2 and a1 show a selection, where no attribute names the ports."""
    found = [re.findall(r"[0-9]{1,9}", name) for name in (*inputs, *outputs)]
    if any(len(numbers) != 1 for numbers in found):
        return False
    ports = [int(number) for (number,) in found]
    return ports != 2 * sorted(ports[: len(inputs)])


def _impedances(value: Any, ports: int, argument: str) -> Array:
    values = np.asarray(value)
    numbers = values.dtype.kind in "iufc" and values.shape in ((), (1,), (ports,))
    if not (numbers and np.all(np.isfinite(values) & (values.real > 0))):
        raise ValueError(
            f"The attribute {_IMPEDANCE} of {argument} must be a positive number of ohms, or one "
            f"for each of its {ports} ports. Set it to 50, for example."
        )
    return np.broadcast_to(values, ports)
