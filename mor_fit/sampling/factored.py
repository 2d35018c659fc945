"""A factored model's response."""

import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.sampling.standard_form import StandardForm


def accurate_response(form: StandardForm, points: ComplexArray) -> ComplexArray:
    values = form.resolvent(points)
    for power, coefficient in enumerate(form.polynomial, 1):
        values += points[:, None, None] ** power * coefficient
    values[~np.isfinite(values).all(axis=(1, 2))] = np.nan
    return values
