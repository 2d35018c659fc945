"""Sources, their evaluation, and where to sample them. Private to the package."""
