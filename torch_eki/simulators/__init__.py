"""Adapters that make a batched model of a Python function or an outside program."""
