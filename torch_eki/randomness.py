"""Seeded random draws that are the same on every device."""

import hashlib

import torch
from torch import Tensor


class RandomStream:
    """One named stream of a seed. Draws are made on the CPU, whose generator differs from CUDA's, and moved."""

    def __init__(self, seed: int, name: str, device: torch.device | str = "cpu") -> None:
        # Hashing keeps the streams apart from each other and from a user's own manual_seed(seed).
        digest = hashlib.sha256(f"{seed}/{name}".encode()).digest()
        self.generator = torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))
        self.device = torch.device(device)

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Draw standard normals. They are made in float32, which torch does several times faster."""
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        return draws.to(self.device, non_blocking=True).to(dtype)

    def cloud(self, size: int, dimension: int) -> Tensor:
        """Draw size > dimension normal points with exact mean and covariance, in mirrored pairs if there is room."""
        if size < 2 * dimension:
            return standardized(self.normal(size, dimension))
        half = self.normal(size // 2, dimension)
        return standardized(torch.cat([half, -half, half.new_zeros(size % 2, dimension)]))

    def uniform(self, *shape: int) -> Tensor:
        """Draw float64 uniforms on [-1, 1)."""
        draws = torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu")
        return (2 * draws - 1).to(self.device, non_blocking=True)


def standardized(draws: Tensor) -> Tensor:
    """Give (members, d) `draws` a sample mean of exactly 0 and a covariance of exactly I; members > d."""
    # The column of ones keeps the result centred even if the draws are dependent.
    basis, factor = torch.linalg.qr(torch.cat([torch.ones_like(draws[:, :1]), draws], 1))
    return (basis * torch.where(factor.diagonal() < 0, -1, 1))[:, 1:] * (len(draws) - 1) ** 0.5
