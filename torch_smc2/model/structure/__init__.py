"""What can be proved of a model on its graph: where its draws are stored, and which filters suit it."""
