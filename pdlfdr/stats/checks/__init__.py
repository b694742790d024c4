"""Signs that a family breaks the method's assumptions.

Each check reads only what ``digest`` says a digest must keep, so that a family gets the same
verdict in memory and in pieces.
"""
