"""Turn a function of small tensors into a graph of scalars. This package knows neither models nor C++.

recording        notes the ATen operations of one call (tape, watching)
lowering, aten   turn them into scalar nodes (nodes, primitives, simplification)
differentiation  adds derivatives to a graph
interpreter      evaluates one in torch
"""
