"""Runs ngspice on a subcircuit whose every pin is fed through a resistor."""

import re
import subprocess

import numpy as np


def _run(path, ohms, drives, analysis):
    """The frequencies or times, and the pins' voltages over (point, pin, copy of the subcircuit).

    `drives` has a row of voltage sources for each copy.
    """
    name = re.search(r"(?m)^\.subckt (\w+)", path.read_text())[1]
    lines, pins = ["test bench", f".include {path.name}"], range(len(ohms))
    for j, sources in enumerate(drives):
        lines.append(f"X{j} {' '.join(f'n{k}_{j}' for k in pins)} {name}")
        for k in pins:
            lines.append(f"V{k}_{j} s{k}_{j} 0 {sources[k]}")
            lines.append(f"R{k}_{j} s{k}_{j} n{k}_{j} {float(ohms[k])!r}")
    saved = [f"v(n{k}_{j})" for k in pins for j in range(len(drives))]
    lines += [f".save {' '.join(saved)}", analysis, ".end", ""]
    (path.parent / "bench.net").write_text("\n".join(lines))
    command = ["ngspice", "--no-spiceinit", "--batch", "--rawfile=bench.raw", "bench.net"]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=60)
    said = done.stdout + done.stderr
    assert done.returncode == 0, said
    assert not re.search(r"(?i)warning|error|singular", said), said
    head, _, body = (path.parent / "bench.raw").read_bytes().partition(b"Binary:\n")
    names = re.findall(r"(?m)^\t\d+\t(\S+)", head.decode())
    table = np.frombuffer(body, complex if b"Flags: complex" in head else float)
    table = table.reshape(-1, len(names))
    voltages = table[:, [names.index(each) for each in saved]]
    return table[:, 0].real, voltages.reshape(-1, len(ohms), len(drives))


def parameters(path, kind, ohms, low, high):
    """Frequencies in rad/s, and the S, Y or Z parameters there, as an analyser would find them."""
    ohms = np.array(ohms, float)
    unit = np.eye(len(ohms))
    drives = [[f"DC 0 AC {volts}" for volts in row] for row in unit]
    hertz, v = _run(path, ohms, drives, f".ac dec 10 {low!r} {high!r}")
    i = (unit - v) / ohms[:, None]
    a, b = ((v + sign * ohms[:, None] * i) / np.sqrt(ohms[:, None]) for sign in (1, -1))
    outputs, inputs = {"S": (b, a), "Y": (i, v), "Z": (v, i)}[kind]
    return 2 * np.pi * hertz, outputs @ np.linalg.inv(inputs)


def ramp_response(path, ohms, rise, end, steps=2000):
    """Times, and the pins' voltages over (pin, time), as the first source rises to 1 V."""
    drives = [[f"PWL(0 0 {rise!r} 1)"] + ["0"] * (len(ohms) - 1)]
    times, v = _run(path, ohms, drives, f".tran {end / steps!r} {end!r}")
    return times, v[:, :, 0].T
