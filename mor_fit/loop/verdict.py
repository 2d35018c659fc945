"""The result of checking a loop."""

import textwrap
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import xarray as xr

_WIDTH = 88  # characters in a printed line, which fits a notebook cell
_TITLE_WIDTH = 72  # characters in a line of the plot's title, which fits the default figure


@dataclass(frozen=True, eq=False, repr=False)
class LoopCheck:
    """What `check_loop` found. Print it for a verdict, or `plot` it. It is true if `certified`.

    Attributes
    ----------
    certified : bool
        The loop with the reduced model is stable, the winding-number condition holds, and at every
        frequency the chordal distance is under the margin. Given `assumptions`, the loop with the
        full plant is then stable. A loop can be stable without being certified.
    stable : bool or None
        Whether the loop with the full plant is internally stable; False if the rounding of
        the models' own numbers leaves that open. None unless the plant is a dense model, and if a
        warning says that a model could not be converted accurately enough to tell.
    nu_gap : float
        The peak of the chordal distance between the plants, or 1 if the winding-number condition
        fails.
    margin : float
        The generalised stability margin of the loop with the reduced model; 0 if that is unstable,
        or if the controller is improper.
    critical_frequency : float
        Where the distance is largest in proportion to the margin, in rad/s.
    reason : str
        Why the loop is certified, or is not.
    assumptions : tuple of str
        What could not be computed and was taken on trust. Empty for a dense model.
    response : xarray.Dataset
        `distance` and `margin` over `omega`.
    """

    certified: bool
    stable: bool | None
    nu_gap: float
    margin: float
    critical_frequency: float
    reason: str
    assumptions: tuple[str, ...]
    response: xr.Dataset

    def plot(
        self, *, dB: bool | None = None, Hz: bool | None = None, ax: Any = None
    ) -> control.ControlPlot:
        """Draw the distance against the margin, shaded where the distance is the greater.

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
        from mor_fit.plots import margin_plot

        title = f"{self._headline()}: ν-gap {self.nu_gap:.3g}, margin {self.margin:.3g}"
        if not self.certified:  # the curves do not show every cause
            title += "\n" + textwrap.fill(self.reason, _TITLE_WIDTH)
        return margin_plot(self.response, self.critical_frequency, title=title, dB=dB, Hz=Hz, ax=ax)

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        at = self.response.sel(omega=self.critical_frequency)
        where = f"{self.critical_frequency:.4g} rad/s"
        unknown = "not computed: it is not a dense model" if self.assumptions else "not known"
        borderline = self.response.attrs.get("borderline")
        unstable = "NOT STABLE, to within rounding" if borderline else "UNSTABLE"
        truth = {True: "stable", False: unstable, None: unknown}
        rows = [
            ("loop with the full plant", truth[self.stable]),
            ("nu-gap", f"{self.nu_gap:.3g}"),
            ("margin of the reduced loop", f"{self.margin:.3g}"),
            (
                "critical frequency",
                f"{where if np.isfinite(self.critical_frequency) else 'infinity'} "
                f"(distance {float(at['distance']):.3g}, margin {float(at['margin']):.3g})",
            ),
        ]
        lines = [textwrap.fill(f"{self._headline()}: {self.reason}.", _WIDTH)]
        lines += [f"  {name:<28}{value}" for name, value in rows]
        if self.assumptions:
            indents: dict[str, Any] = {"initial_indent": "  - ", "subsequent_indent": "    "}
            lines += ["Assuming:", *(textwrap.fill(a, _WIDTH, **indents) for a in self.assumptions)]
        return "\n".join(lines)

    def _headline(self) -> str:
        return "Certified" if self.certified else "Not certified"
