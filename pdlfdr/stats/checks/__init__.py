"""Signs that a family breaks the method's assumptions.

A table that is too large for memory is checked from a summary of it, called a digest. Each check
reads only the values that the module ``digest`` keeps, so that a family gets the same verdict
either way.
"""
