"""Data-driven model-order reduction."""
