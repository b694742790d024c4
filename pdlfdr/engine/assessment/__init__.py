"""Judge scores, and whole ways of fitting, on rows in memory."""
