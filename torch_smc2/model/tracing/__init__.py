"""A model's methods as scalar graphs, each verified against the model itself."""
