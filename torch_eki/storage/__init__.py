"""Atomic files, checkpoints, the journal of solves, and fingerprints."""
