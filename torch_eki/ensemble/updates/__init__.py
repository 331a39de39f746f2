"""Update rules: how the ensemble moves and when it stops. One rule a file."""
