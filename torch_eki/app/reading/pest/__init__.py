"""Reads a PEST control file as a problem. pyEMU, an optional extra, parses every file."""
