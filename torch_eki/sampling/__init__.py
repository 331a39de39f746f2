"""Sequential Monte Carlo on any batched log density, and the modes of its draws."""
