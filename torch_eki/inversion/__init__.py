"""A run from start to end: `invert`, `AskTell`, and the checkpoint that both keep."""
