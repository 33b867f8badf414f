"""A state space model as an ordinary Pyro model."""
