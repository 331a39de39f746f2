"""The L1 scheme for the Caputo derivative, from a zero initial value."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_BLOCK = 32


class L1Scheme(nn.Module):
    """Solves (lead + K) u_n = load_n + sum over j of memory_j u_(n-j), and reads u at the requested times.

    The scheme takes u to be linear between steps, and times between steps are read in the same way.

    Args:
        times: (times,) on the CPU.
    """

    memory: Tensor
    reading: Tensor

    def __init__(self, order: float, time_step: float, times: Tensor) -> None:
        super().__init__()
        position = times / time_step
        position = torch.where((position - position.round()).abs() < 1e-6, position.round(), position)
        self.steps = max(1, math.ceil(position.max()))
        self.lead = time_step**-order / math.gamma(2 - order)
        self.forgets = order == 1
        j = torch.arange(1, self.steps + 1, dtype=torch.float64, device="cpu")
        # b_j = (j + 1)^(1 - order) - j^(1 - order), written so that nothing cancels.
        b = torch.cat([j.new_ones(1), j ** (1 - order) * ((1 - order) * (1 / j).log1p()).expm1()])
        self.register_buffer("memory", self.lead * (b[:-1] - b[1:]), persistent=False)
        self.read_steps = sorted({int(n) for n in torch.cat([position.floor(), position.ceil()]) if n} or {1})
        reading = (1 - (position[:, None] - position.new_tensor(self.read_steps)).abs()).clamp_min(0)
        self.register_buffer("reading", reading, persistent=False)

    def forward(self, solve: Callable[[Tensor], Tensor], loads: Tensor, members: int) -> Tensor:
        """Step through time.

        Args:
            solve: Applies (lead + K)^-1 to a (members, modes) tensor.
            loads: (steps, modes) the source at steps 1, 2, ...

        Returns:
            (members, times, modes).
        """
        memory, width = self.memory.to(loads), members * loads.shape[1]
        lags = torch.arange(self.steps, device=loads.device)
        blocks: list[Tensor] = []
        for start in range(0, self.steps, _BLOCK):
            # The memory of finished blocks is applied by matrix products, not step by step.
            now = lags[start : start + _BLOCK]
            sides = loads[now].repeat(1, members)
            for index in range(max(0, len(blocks) - 1) if self.forgets else 0, len(blocks)):
                weights = memory[now[:, None] - lags[index * _BLOCK : (index + 1) * _BLOCK] - 1]
                sides = torch.addmm(sides, weights, blocks[index])
            block = sides.new_zeros(0, width)
            for n, side in enumerate(sides):
                solution = solve((side + memory[:n].flip(0) @ block).view(members, loads.shape[1]))
                block = torch.cat([block, solution.reshape(1, width)])
            blocks.append(block)
        read = torch.stack([blocks[(n - 1) // _BLOCK][(n - 1) % _BLOCK] for n in self.read_steps])
        return (self.reading.to(loads) @ read).view(len(self.reading), members, loads.shape[1]).transpose(0, 1)

    def response(self, eigenvalues: Tensor, profile: Tensor) -> Tensor:
        """Return the (n, times) solutions for (n,) scalar stiffnesses and a (steps,) source `profile`."""
        divisor = (self.lead + eigenvalues)[:, None]
        return self(lambda side: side / divisor, profile[:, None], len(eigenvalues))[..., 0]
