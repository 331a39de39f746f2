"""Seeded random draws that are the same on every device and every kind of CPU."""

import functools
import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

_BLOCK = 16  # torch turns this many uniforms into normals at once. Fewer it makes in float64, alike on every CPU
_native = ContextVar("native_draws", default=False)


class RandomStream:
    """One named stream of a seed. Draws are made on the CPU, whose generator differs from CUDA's, and moved."""

    def __init__(self, seed: int, name: str, device: torch.device | str = "cpu") -> None:
        # Hashing keeps the streams apart from each other and from a user's own manual_seed(seed).
        digest = hashlib.sha256(f"{seed}/{name}".encode()).digest()
        self.generator = torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))
        self.device = torch.device(device)

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Draw standard normals. They are made in float32, which torch does several times faster."""
        if math.prod(shape) < _BLOCK or _native.get() or _torch_agrees():
            draws = torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        else:
            draws = portable_normal(math.prod(shape), self.generator).view(shape)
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


@contextmanager
def native_draws(native: bool) -> Iterator[None]:
    """Inside the block, draw as this CPU's torch does. A run that version 0.1 began must go on that way."""
    token = _native.set(native)
    try:
        yield
    finally:
        _native.reset(token)


@functools.cache
def _torch_agrees() -> bool:
    """Say whether torch's own, faster, draws are the portable ones here."""
    own = torch.randn(1000, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    return torch.equal(own, portable_normal(1000, torch.Generator().manual_seed(0)))


def portable_normal(count: int, generator: torch.Generator) -> Tensor:
    """Return the (count,) float32 normals that torch.randn draws with AVX2, on any CPU; count >= 16.

    The uniforms are the same everywhere, but each CPU rounds the Box-Muller transform's logarithm and sine in its own
    way, in the seventh digit. Here they are the Cephes polynomials, with each rounding where AVX2 has it.
    """
    draws = torch.rand(count, generator=generator, dtype=torch.float32, device="cpu")
    for part in draws[: count - count % _BLOCK].split(2048 * _BLOCK):  # small enough to stay in the cache
        part.copy_(_box_muller(part))
    if count % _BLOCK:
        draws[-_BLOCK:] = _box_muller(torch.rand(_BLOCK, generator=generator, dtype=torch.float32, device="cpu"))
    return draws


def _box_muller(uniforms: Tensor) -> Tensor:
    """Map (16 n,) uniforms to normals. In each block, eight give the radii and eight the angles."""
    blocks = uniforms.numpy().reshape(-1, 2, _BLOCK // 2)
    radius = np.sqrt(-2 * _log(1 - blocks[:, 0]))
    cos, sin = _cos_and_sin(blocks[:, 1] * math.tau)
    return torch.from_numpy(np.stack([radius * cos, radius * sin], 1).ravel())


def _log(x: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(x)
    small = mantissa < math.sqrt(0.5)
    x, power = mantissa + mantissa * small - 1, (exponent - small).astype(np.float32)
    terms = (0.070376836292, -0.1151461031, 0.1167699874, -0.12420140846, 0.14249322787, -0.16668057665)
    series, square = _horner((*terms, 0.20000714765, -0.24999993993, 0.33333331174), x) * x, x * x
    rest = _fused(series, square, power * -2.1219444e-4) - square / 2  # log 2 is split, so that its head is exact
    return _fused(power, 0.693359375, x + rest)


def _cos_and_sin(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    quarters = ((angle * (4 / math.pi)).astype(np.int32) + 1) >> 1
    for piece in (0.78515625, 2.4187564849853515625e-4, 3.77489497744594108e-8):  # of pi / 4
        angle = _fused(2 * quarters, -piece, angle)
    square = angle * angle
    cos = _horner((2.443315711809948e-5, -1.388731625493765e-3, 4.166664568298827e-2), square) * square
    cos = _fused(cos, square, -square / 2) + 1
    sin = _fused(_horner((-1.9515295891e-4, 8.3321608736e-3, -0.16666654611), square) * square, angle, angle)
    along, across = np.array([[1, 0, -1, 0, 1], [0, 1, 0, -1, 0]], np.float32).take(quarters, 1)
    return along * cos - across * sin, along * sin + across * cos


def _horner(coefficients: Sequence[float], x: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda y, c: _fused(y, x, c), coefficients[1:], np.full_like(x, coefficients[0]))


def _fused(a: np.ndarray, b: np.ndarray | float, c: np.ndarray | float) -> np.ndarray:
    """Return a b + c in float32, without rounding the product."""
    return (a.astype(np.float64) * np.asarray(b, np.float32) + np.asarray(c, np.float32)).astype(np.float32)
