"""The loops, the one place that solves, the result and its checks."""
