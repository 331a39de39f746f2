"""Forward models: fractional diffusion, diffusivity fields, and adapters for outside simulators."""
