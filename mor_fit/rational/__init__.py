"""Rational approximation of matrix-valued samples, on plain arrays.

These are the methods of I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of
matrix-valued functions". Each takes points and values, and returns a `RationalFit`.
"""

from mor_fit.rational.barycentric import GeneralBarycentric, MatrixBarycentric, ScalarBarycentric
from mor_fit.rational.barycentric_fitting import barycentric_fit
from mor_fit.rational.fit import RationalFit
from mor_fit.rational.krylov_fitting import rkfit
from mor_fit.rational.loewner_framework import loewner
from mor_fit.rational.matrix_weight_aaa import block_aaa
from mor_fit.rational.scalar_weight_aaa import aaa, set_valued_aaa, surrogate_aaa
from mor_fit.rational.vector_fitting import vector_fit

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
