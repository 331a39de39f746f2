"""What the loop needs of a model that solves its members one by one."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence

from torch import Tensor

from ..storage.journal import Journal, Solved


class MemberModel(ABC):
    """A forward model that solves members one by one, so that each can fail and be saved on its own."""

    def with_keywords(self, shapes: Mapping[str, tuple[int, ...]]) -> "MemberModel":
        """Return the same model, whose Python functions are given each prior by name and in its shape."""
        return self

    @abstractmethod
    def solve_each(
        self, members: Mapping[int, Tensor], names: Sequence[str], size: int | None, journal: Journal | None
    ) -> Generator[tuple[int, Solved], None, None]:
        """Solve (1, parameters) `members`, journal each under its key, and yield (1, size) outputs as they come."""
