"""Run a checked call on rows in memory."""
