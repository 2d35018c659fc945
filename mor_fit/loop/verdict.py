"""The result of checking a loop."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control
import numpy as np
import xarray as xr

from mor_fit.exceptions import warn
from mor_fit.loop.performance import Loops

_WIDTH = 88  # characters in a printed line, which fits a notebook cell
_TITLE_WIDTH = 78  # characters in a line of the plot's title, which fits the default figure


@dataclass(frozen=True, eq=False, repr=False)
class LoopCheck:
    """What `check_loop` found. Print it for a verdict, or `plot` it. It is true if `certified`.

    Attributes
    ----------
    certified : bool
        The loop with the reduced model is stable, the winding-number condition holds, and at every
        frequency the chordal distance is under the margin, with the signals suitably scaled. Given
        `assumptions`, the loop with the full plant is then stable. A loop can be stable without
        being certified.
    stable : bool or None
        Whether the loop with the full plant is internally stable; False if the rounding of
        the models' own numbers leaves that open. None unless the plant is a dense model, and if a
        warning says that a model could not be converted accurately enough to tell.
    nu_gap : float
        The peak of the chordal distance between the plants, or 1 if the winding-number condition
        fails. Like `margin`, it is in the units of your signals, and the verdict does not use it.
    margin : float
        The generalised stability margin of the loop with the reduced model; 0 if that is unstable,
        or if the controller is improper.
    critical_frequency : float
        Where the scaled distance is largest in proportion to the scaled margin, in rad/s.
    reason : str
        Why the loop is certified, or is not.
    assumptions : tuple of str
        What could not be computed and was taken on trust. Empty for a dense model.
    response : xarray.Dataset
        Over `omega`: `scaled_distance` and `scaled_margin`, which the test compares, and `distance`
        and `margin` in the units of your signals.
    """

    certified: bool
    stable: bool | None
    nu_gap: float
    margin: float
    critical_frequency: float
    reason: str
    assumptions: tuple[str, ...]
    response: xr.Dataset
    _loops: Loops | None = None

    @property
    def performance(self) -> xr.Dataset:
        """The margins and peaks, over `loop`: "full" and "reduced".

        `gain_margin` (a factor), `phase_margin` (in degrees) and its `crossover` (in rad/s) are as
        in `control.margin`, and `disk_margin` is as in `control.disk_margins`. `peak_S` and
        `peak_T` are the peak gains of S = (I + L)⁻¹ and T = I − S. A loop that is not stable has a
        disk margin of 0 and infinite peaks.

        The loop is broken on the side of the plant that has fewer signals. A square plant gets the
        worse margins of its two sides, and the peaks at its outputs. The gain and phase margins
        are the worst of one loop at a time, while the disk margin lets all loops vary at once.

        Warns
        -----
        FitWarning
            If the loop with the full plant is not known to be stable, or to be unstable.
        """
        table = self._performance
        if table is None:
            raise ValueError(
                "This check was stored by a release that kept no performance. Run check_loop again."
            )
        if self.stable is None and not self.certified:
            warn(
                "The loop with the full plant is not certified, and its margins and peaks mean "
                "nothing unless it is stable."
            )
        return table

    @cached_property
    def _performance(self) -> xr.Dataset | None:
        return None if self._loops is None else self._loops.performance()

    def __getstate__(self) -> dict[str, Any]:
        # The systems cannot all be pickled, so the figures go in their place.
        return {"_performance": self._performance, **vars(self), "_loops": None}

    def plot(
        self, *, dB: bool | None = None, Hz: bool | None = None, ax: Any = None
    ) -> control.ControlPlot:
        """Draw the scaled distance against the margin, shaded where the distance is the greater.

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

        title = textwrap.fill(f"{self._headline()}: {self.reason}", _TITLE_WIDTH)
        return margin_plot(
            self._tested(), self.critical_frequency, title=title, dB=dB, Hz=Hz, ax=ax
        )

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        at = self._tested().sel(omega=self.critical_frequency)
        where = f"{self.critical_frequency:.4g} rad/s"
        unknown = "not computed: it is not a dense model" if self.assumptions else "not known"
        borderline = self.response.attrs.get("borderline")
        unstable = "NOT STABLE, to within rounding" if borderline else "UNSTABLE"
        truth = {True: "stable", False: unstable, None: unknown}
        rows = [
            ("loop with the full plant", truth[self.stable]),
            ("nu-gap", f"{self.nu_gap:.3g} (unscaled)"),
            ("margin of the reduced loop", f"{self.margin:.3g} (unscaled)"),
            (
                "critical frequency",
                f"{where if np.isfinite(self.critical_frequency) else 'infinity'} "
                f"(scaled distance {float(at['distance']):.3g}, margin {float(at['margin']):.3g})",
            ),
        ]
        lines = [textwrap.fill(f"{self._headline()}: {self.reason}.", _WIDTH)]
        lines += [f"  {name:<28}{value}" for name, value in rows]
        if self.assumptions:
            indents: dict[str, Any] = {"initial_indent": "  - ", "subsequent_indent": "    "}
            lines += ["Assuming:", *(textwrap.fill(a, _WIDTH, **indents) for a in self.assumptions)]
        return "\n".join(lines)

    def _tested(self) -> xr.Dataset:
        """The `distance` and `margin` that were compared. An older pickle has no scaled ones."""
        if "scaled_margin" not in self.response:
            return self.response
        response = self.response
        return response.assign(distance=response.scaled_distance, margin=response.scaled_margin)

    def _headline(self) -> str:
        return "Certified" if self.certified else "Not certified"
