"""The result of reducing a controller."""

import textwrap
from dataclasses import dataclass
from typing import Any

import control
import xarray as xr

_WIDTH = 88  # characters in a printed line, which fits a notebook cell


@dataclass(frozen=True, eq=False, repr=False)
class ControllerReduction:
    """What `reduce_controller` found. Print it for a summary, or `plot` it.

    Attributes
    ----------
    controller : control.StateSpace
        With the sign convention, timebase and signal names of the full controller.
    gamma, full_gamma : float
        The closed loop's H∞ norm with this controller and with the full one. For samples it is the
        peak at those samples, and with a `band` the peak within it.
    stable : bool or None
        Whether the loop with this controller is internally stable, given `assumptions`. It is True
        unless a warning has said why not; None if the samples cannot tell.
    assumptions : tuple of str
        What could not be computed and was taken on trust. Empty for a dense plant.
    response : xarray.Dataset
        The closed loop's largest singular value over `omega`: `reduced` with this controller, and
        `full` with the full one.
    """

    controller: control.StateSpace
    gamma: float
    full_gamma: float
    stable: bool | None
    assumptions: tuple[str, ...]
    response: xr.Dataset

    def plot(
        self, *, dB: bool | None = None, Hz: bool | None = None, ax: Any = None
    ) -> control.ControlPlot:
        """Draw the closed loop's gain with both controllers. The peaks are the two norms.

        Parameters
        ----------
        dB, Hz : bool, optional
            As in `control.bode_plot`, with the defaults in ``control.config.defaults``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        control.ControlPlot
        """
        from mor_fit.plots.closed_loop import closed_loop_plot

        labels = {
            "full": f"{_states(self.response.attrs['full_order'])}: γ = {self.full_gamma:.4g}",
            "reduced": f"{_states(self.controller.nstates)}: γ = {self.gamma:.4g}",
        }
        return closed_loop_plot(self.response, labels, dB=dB, Hz=Hz, ax=ax)

    def __repr__(self) -> str:
        change = f" ({self.gamma / self.full_gamma - 1:+.1%})"
        truth = {True: "stable", False: "NOT STABLE, to within rounding", None: "NOT KNOWN"}
        rows = [
            ("closed-loop norm", f"{self.gamma:.4g}{change}"),
            ("with the full controller", f"{self.full_gamma:.4g}"),
            ("loop", truth[self.stable]),
        ]
        order, full = self.controller.nstates, self.response.attrs["full_order"]
        lines = [f"Controller with {_states(order)}, from {full}"]
        lines += [f"  {name:<28}{value}" for name, value in rows]
        if self.assumptions:
            indents: dict[str, Any] = {"initial_indent": "  - ", "subsequent_indent": "    "}
            lines += ["Assuming:", *(textwrap.fill(a, _WIDTH, **indents) for a in self.assumptions)]
        return "\n".join(lines)


def _states(count: int) -> str:
    return f"{count} state{'s' * (count != 1)}"
