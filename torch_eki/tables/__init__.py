"""One reader for data files and for the output of programs."""
