"""From a fit to a small model: stability, truncation, refinement. Private to the package."""
