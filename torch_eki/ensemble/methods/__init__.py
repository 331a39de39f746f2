"""Methods: where the ensemble's predictions come from. One method a file."""
