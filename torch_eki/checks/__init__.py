"""Findings, and the checks of a fit that all three engines share, one a file."""
