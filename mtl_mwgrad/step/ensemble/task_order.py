"""Reordering values between the model's order of the tasks and their order group by group."""

import torch
from torch import Tensor


class TaskOrder:
    """`groups` holds each group's places among the tasks, in ascending order."""

    def __init__(self, groups: list[list[int]], device: torch.device) -> None:
        self.groups = groups
        self._sizes = [len(places) for places in groups]
        group_by_place = {place: index for index, places in enumerate(groups) for place in places}
        #: For each task, the index of its group.
        self.group_of = [group_by_place[place] for place in range(len(group_by_place))]
        self._to_groups: Tensor | None = None
        self._to_tasks: Tensor | None = None
        if self.group_of != sorted(self.group_of):
            order = torch.tensor(list(group_by_place))
            self._to_groups = order.to(device)
            self._to_tasks = order.argsort().to(device)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Values (..., K) by task as values (..., k) for each group."""
        if len(self._sizes) == 1:
            return (values,)
        if self._to_groups is not None:
            values = values.index_select(-1, self._to_groups)
        return values.split(self._sizes, -1)

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of `split`."""
        values = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        if self._to_tasks is not None:
            values = values.index_select(-1, self._to_tasks)
        return values
