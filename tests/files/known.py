"""Two responses known in closed form, and a way to write them in any program's layout."""

import numpy as np

HERTZ = np.geomspace(10, 1e5, 41)
OMEGA = 2 * np.pi * HERTZ


def first(omega=OMEGA):
    """A resonant third-order low-pass, whose phase wraps."""
    s = 1j * omega / (2 * np.pi * 1e3)
    return 2 / ((s**2 + 0.5 * s + 1) * (s / 5 + 1))


def second(omega=OMEGA):
    s = 1j * omega / (2 * np.pi * 300)
    return s / (s + 1)


def forms(value):
    angle = np.angle(value)
    return {
        "re": value.real,
        "im": value.imag,
        "neg": -value.imag,
        "lag": -np.degrees(angle),
        "turns": angle / (2 * np.pi),
        "twice": 2 * abs(value),
        "abs": abs(value),
        "db": 20 * np.log10(abs(value)),
        "deg": np.degrees(angle),
        "rad": angle,
    }


def rows(template, part=slice(None)):
    """Lines in which {f}, {db}, {deg}... stand for `first`, and {db2}... for `second`."""
    lines = []
    for k, (f, g, h) in enumerate(zip(HERTZ, first(), second(), strict=True)):
        fields = {"f": f, "w": 2 * np.pi * f, "khz": f / 1e3, "mhz": f / 1e6, "log": np.log10(f)}
        fields |= forms(g) | {f"{name}2": value for name, value in forms(h).items()}
        fields |= {f"{name}_y": value for name, value in forms(1 / g).items()}
        lines.append(template.format(k=k, **{name: float(v) for name, v in fields.items()}) + "\n")
    return "".join(lines[part])


def assert_response(response, *functions, rtol=1e-9):
    functions = functions or [first]
    assert response.dims == ("output", "input", "omega")
    assert response.shape == (len(functions), 1, len(OMEGA))
    np.testing.assert_allclose(response.omega, OMEGA, rtol=rtol)
    np.testing.assert_allclose(response[:, 0], [function() for function in functions], rtol=rtol)
