"""The L1 scheme for the Caputo derivative, from a zero initial value."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

_BLOCK = 32


def l1_weights(orders: Tensor, time_step: float, steps: int) -> tuple[Tensor, Tensor]:
    """Return the scheme's (n,) lead and (n, steps) memory for (n,) `orders`. Autograd passes through them."""
    power, j = 1 - orders.double()[:, None], torch.arange(1, steps + 1, dtype=torch.float64, device=orders.device)
    lead = time_step ** (power - 1) / (1 + power).lgamma().exp()
    # b_j = (j + 1)^(1 - order) - j^(1 - order), written so that nothing cancels.
    b = torch.cat([torch.ones_like(power), j**power * (power * (1 / j).log1p()).expm1()], 1)
    return lead[:, 0].to(orders), (lead * (b[:, :-1] - b[:, 1:])).to(orders)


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
        orders = torch.tensor([order], dtype=torch.float64, device="cpu")
        self.register_buffer("memory", l1_weights(orders, time_step, self.steps)[1][0], persistent=False)
        self.read_steps = sorted({int(n) for n in torch.cat([position.floor(), position.ceil()]) if n} or {1})
        reading = (1 - (position[:, None] - position.new_tensor(self.read_steps)).abs()).clamp_min(0)
        self.register_buffer("reading", reading, persistent=False)

    def forward(
        self, solve: Callable[[Tensor], Tensor], loads: Tensor, members: int, memory: Tensor | None = None
    ) -> Tensor:
        """Step through time.

        Args:
            solve: Applies (lead + K)^-1 to a (members, modes) tensor.
            loads: (steps, modes) the source at steps 1, 2, ...
            memory: (members, steps) from `l1_weights`, where each member has an order of its own.

        Returns:
            (members, times, modes).
        """
        # Members of one order form a group, whose history is one (steps, width) matrix.
        groups, together, forgets = (1, members, self.forgets) if memory is None else (members, 1, False)
        memory = self.memory.to(loads)[None] if memory is None else memory
        modes, lags = loads.shape[1], torch.arange(self.steps, device=loads.device)
        recent = memory[:, None, :_BLOCK].flip(2)
        blocks: list[Tensor] = []
        for start in range(0, self.steps, _BLOCK):
            # The memory of finished blocks is applied by matrix products, not step by step.
            now = lags[start : start + _BLOCK]
            sides = loads[now].repeat(1, together).expand(groups, -1, -1)
            for index in range(max(0, len(blocks) - 1) if forgets else 0, len(blocks)):
                weights = memory[:, now[:, None] - lags[index * _BLOCK : (index + 1) * _BLOCK] - 1]
                sides = torch.baddbmm(sides, weights, blocks[index])
            block = sides.new_zeros(groups, 0, together * modes)
            for n, side in enumerate(sides.split(1, 1)):
                side = side + torch.bmm(recent[..., recent.shape[2] - n :], block)
                block = torch.cat([block, solve(side.view(members, modes)).reshape(side.shape)], 1)
            blocks.append(block)
        read = torch.stack([blocks[(n - 1) // _BLOCK][:, (n - 1) % _BLOCK] for n in self.read_steps])
        return (self.reading.to(loads) @ read.flatten(1)).view(len(self.reading), members, modes).transpose(0, 1)

    def response(self, eigenvalues: Tensor, profile: Tensor) -> Tensor:
        """Return the (n, times) solutions for (n,) scalar stiffnesses and a (steps,) source `profile`."""
        divisor = (self.lead + eigenvalues)[:, None]
        return self(lambda side: side / divisor, profile[:, None], len(eigenvalues))[..., 0]
