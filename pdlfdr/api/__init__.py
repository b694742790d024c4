"""The public functions: their signatures, docstrings and option checks."""
