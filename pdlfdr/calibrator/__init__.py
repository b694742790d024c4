"""The fitted model: its predictions and its stored form."""
