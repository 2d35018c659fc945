"""Rational approximation of matrix-valued samples, on plain arrays.

These are the methods of I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of
matrix-valued functions". Each takes points and values, and returns a `RationalFit`.
"""

# Each method is in the file of its name. The underscore keeps the module from hiding the function.
from mor_fit.rational._aaa import aaa
from mor_fit.rational._barycentric import GeneralBarycentric, MatrixBarycentric, ScalarBarycentric
from mor_fit.rational._barycentric_fit import barycentric_fit
from mor_fit.rational._block_aaa import block_aaa
from mor_fit.rational._fit import RationalFit
from mor_fit.rational._loewner import loewner
from mor_fit.rational._rkfit import rkfit
from mor_fit.rational._set_valued_aaa import set_valued_aaa
from mor_fit.rational._surrogate_aaa import surrogate_aaa
from mor_fit.rational._vector_fitting import vector_fit

__all__ = [
    "GeneralBarycentric",
    "MatrixBarycentric",
    "RationalFit",
    "ScalarBarycentric",
    "aaa",
    "barycentric_fit",
    "block_aaa",
    "loewner",
    "rkfit",
    "set_valued_aaa",
    "surrogate_aaa",
    "vector_fit",
]
