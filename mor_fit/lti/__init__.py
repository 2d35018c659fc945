"""Linear systems on plain arrays."""
