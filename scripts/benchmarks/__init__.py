"""Scripts that measure time and memory. docs/measurements/ holds what they print."""
