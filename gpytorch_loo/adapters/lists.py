"""How the rows of a list of models go together. A single model is a list of one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import UnsupportedModelError
from ..estimators.partition import Partition
from ..estimators.room import Room
from ..results.combine import joined
from ..results.result import LOOResult
from .data import same_values
from .groups import group_labels
from .problem import Problem
from .source import Latent


class Rows:
    """Models with the same inputs are outputs of the same rows. Others' rows go end to end."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self._problems, self._single = problems, len(problems) == 1
        self._sizes = [problem.prior.shape[-1] for problem in problems]
        first, *others = (problem.given_inputs for problem in problems)
        self._shared = all(
            len(first) == len(other) and all(map(same_values, first, other)) for other in others
        )
        if self._single:
            return
        several = any(problem.prior.in_rows or problem.units.stacked for problem in problems)
        if several or len({problem.prior.shape[:-1] for problem in problems}) > 1:
            raise UnsupportedModelError(
                "The models of a list must have one output each, and the same batch shape. Score "
                "each of `model.models`."
            )

    def __len__(self) -> int:
        return self._sizes[0] if self._shared else sum(self._sizes)

    def partitions(self, groups: Any) -> tuple[Tensor | None, list[Partition]]:
        """Check the labels, and that the largest group fits in memory. None for groups of one."""
        labels = group_labels(groups, len(self), self._problems[0].prior.mean.device)
        whole = Partition(labels)
        partitions = [whole] * len(self._problems)
        if not self._shared:
            own = (part.unique(return_inverse=True)[1] for part in labels.split(self._sizes))
            partitions = list(map(Partition, own))
        for problem, partition in zip(self._problems, partitions, strict=True):
            Room(problem.prior).require(int(partition.sizes.max()))
        return None if whole.singletons else labels, partitions

    def moments(self, parts: list[Tensor]) -> Tensor:
        """A new tensor, from each model's values at its training inputs."""
        side_by_side = self._shared and not self._single
        return torch.stack(parts, -1) if side_by_side else torch.cat(parts, -1)

    def result(self, parts: list[LOOResult], labels: Tensor | None) -> LOOResult:
        """From each model's."""
        return parts[0] if self._single else joined(parts, labels, same_rows=self._shared)

    def prediction(self, parts: list[Latent]) -> Latent:
        """From each model's, at the same new inputs."""
        if self._single:
            return parts[0]
        return Latent(
            torch.stack([part.mean for part in parts], -2),
            torch.stack([part.variance for part in parts], -2),
            lambda: torch.stack(torch.broadcast_tensors(*(p.covariance() for p in parts)), -3),
        ).as_rows()
