"""From what users hold (numbers, typed text, test statistics) to p-values."""
