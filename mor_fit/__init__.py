"""Small, real, stable state-space models from large models, black boxes and measurements.

The names here and in `mor_fit.rational` are the public interface. All else is private.
"""

from mor_fit import rational
from mor_fit.comparison import compare
from mor_fit.exceptions import DesignError, FitWarning
from mor_fit.files import read_model, read_response
from mor_fit.loop import check_loop, design_loop
from mor_fit.plots import bode_plot
from mor_fit.reduction import reduce
from mor_fit.result import Reduction, load
from mor_fit.sampling.descriptor import Descriptor
from mor_fit.sampling.response import frequency_response

__all__ = [
    "Descriptor",
    "DesignError",
    "FitWarning",
    "Reduction",
    "bode_plot",
    "check_loop",
    "compare",
    "design_loop",
    "frequency_response",
    "load",
    "rational",
    "read_model",
    "read_response",
    "reduce",
]
