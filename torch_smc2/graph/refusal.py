"""The error for a function that has no scalar graph."""


class Untraceable(Exception):
    """The function does something that a graph could not repeat faithfully. The message is a clause."""
