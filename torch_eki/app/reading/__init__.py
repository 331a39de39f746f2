"""From configs and problem files to the objects that they describe."""
