"""Saved fits: their schema, their migrations, the fingerprint of their model, and their files."""
