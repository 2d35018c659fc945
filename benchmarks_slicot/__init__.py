"""Benchmark models for model-order reduction, and commands that measure mor-fit on them."""

from benchmarks_slicot.catalogue import CATALOGUE, load

__all__ = ["CATALOGUE", "load"]
