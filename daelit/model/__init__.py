"""Turns a Python function into a graph, with its partial derivatives."""
