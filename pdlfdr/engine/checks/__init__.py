"""What can be wrong with a family, and what to tell the user. ``table.py`` lists the checks."""
