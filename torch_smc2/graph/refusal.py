"""The error that sends a model to the tensor engine."""


class Untraceable(Exception):
    """The model does something that compiled code could not repeat faithfully."""
