"""The mathematics, on plain arrays and for all families at once."""
