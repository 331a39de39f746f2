"""Posterior with the user's cheap model: it is searched in place of the true one, corrected, and tested."""
