"""Models and responses in files, one module a format. Private to the package."""

from mor_fit.files.readers import read_model, read_reduction, read_response, read_source
from mor_fit.files.writers import write_reduction

__all__ = ["read_model", "read_reduction", "read_response", "read_source", "write_reduction"]
