"""The steps of `reduce`, one to a file. Private to the package."""
