"""The checks of a model and its data that precede any long work."""
