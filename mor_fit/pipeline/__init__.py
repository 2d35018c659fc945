"""Every decision that `reduce` takes, one step a file. `reduction.py` calls them in order."""
