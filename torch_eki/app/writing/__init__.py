"""A job's files, figures and TensorBoard logs, and the report of a sweep."""
