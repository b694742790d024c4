"""The models: how each is fitted, and what it says of a test and of a family."""
