"""What every part needs: array types, names, size limits, the progress bar and BLAS threads."""
