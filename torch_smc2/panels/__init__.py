"""Many series under one model: their likelihoods, their sampler and its posterior."""
