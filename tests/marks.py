"""Marks for the cases of a test."""

import pytest


def mostly_slow(cases, *quick):
    """All of `cases` as parameters, of which only the `quick` ones run by default."""
    assert set(quick) <= set(cases)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]
