"""What to do about a fit: whether the prior can reach the data, which model is better, and what to measure next."""
