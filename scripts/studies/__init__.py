"""Scripts that measure accuracy. docs/measurements/ holds what they print."""
