"""The paper's fractional-diffusion solver and its diffusivity fields."""
