"""The report: one analysis, written up for a reader."""
