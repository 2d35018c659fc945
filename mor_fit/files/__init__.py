"""Models and responses in files, one module a format. Private to the package."""

from mor_fit.files.readers import read_model, read_source

__all__ = ["read_model", "read_source"]
