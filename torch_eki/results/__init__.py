"""The result, its tables and exports, and predictions from it."""
