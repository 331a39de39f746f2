"""The check of an ensemble's answer against the true model, and its warnings."""
