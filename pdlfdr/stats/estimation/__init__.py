"""The paper's estimator, and what we add to it."""
