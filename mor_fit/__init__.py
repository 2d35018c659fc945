"""Small, real, stable state-space models from large models, black boxes and measurements.

The names here and in `mor_fit.rational` are the public interface. All else is private.
"""

from mor_fit import rational
from mor_fit.exceptions import DesignError, FitWarning
from mor_fit.files import read_model
from mor_fit.reduction import reduce
from mor_fit.result import Reduction
from mor_fit.sampling.descriptor import Descriptor
from mor_fit.sampling.response import frequency_response
