"""Solves of the true model: requests for them, their count, the calls that answer them, and those that are kept."""
