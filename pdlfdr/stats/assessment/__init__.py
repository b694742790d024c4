"""Judge scores: folds, cross-fitting, and the sums behind the diagrams."""
