"""The `accuracy` command: mor-fit beside balred, pyMOR and scikit-rf."""
