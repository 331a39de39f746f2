"""Polynomial surrogates and the least squares that fits them."""
