"""Making one combined batch of the ranks' batches, so that all particles see the same rows."""

from collections.abc import Callable, Mapping, Sequence, Sized
from copy import copy
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from mtl_mwgrad.data.loaders import BatchedDataset
from mtl_mwgrad.exchange import Parcel
from mtl_mwgrad.step.batches import has_targets
from mtl_mwgrad.tasks.task import MISSING

_CURE = "Let the DataLoader make the batches, with a batch_size and your collate_fn, or use the strategy `ddp`."


class Uncollated:
    """A batch as its examples. Only the user's `collate_fn` knows how to pad them, or to number a graph's nodes."""

    def __init__(self, loader: int, examples: Sequence[object]) -> None:
        self.loader = loader
        self.examples = Parcel(list(examples))


class Padding(NamedTuple):
    """What fills up a tensor that is shorter on one rank than on another."""

    floats: float = 0.0
    integers: int = 0
    flags: bool = False

    def of(self, tensor: Tensor) -> float:
        if tensor.dtype == torch.bool:
            return self.flags
        return self.floats if tensor.is_floating_point() or tensor.is_complex() else self.integers


_MISSING_LABELS = Padding(torch.nan, MISSING)
_BY_NAME = {"labels": _MISSING_LABELS}
#: torch's masks are true, or minus infinity, at the padding. Hugging Face's `attention_mask` is 0 there.
_TORCH_MASK = Padding(-torch.inf, 1, True)


class BatchJoiner:
    """Prepares a fit's training loaders, and joins what they give."""

    def __init__(self) -> None:
        self._collate_functions: list[Callable[[list[object]], object]] = []
        self._padding = Padding()
        #: Whether every loader makes its own batches, so that each tensor has a row for each example.
        self._has_plain_rows = True

    @property
    def needs_collating(self) -> bool:
        return bool(self._collate_functions)

    def prepared(self, loader: object) -> object:
        """A loader with a `collate_fn` of the user's is made to give its examples. Any other stays as it is."""
        if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
            self._has_plain_rows = False
            return loader
        if isinstance(loader.dataset, BatchedDataset):
            self._padding = Padding(integers=-1)  # as the shipped loaders pad their tokens
        elif loader.collate_fn is not default_collate:
            self._collate_functions.append(loader.collate_fn)
            loader = copy(loader)
            loader.collate_fn = partial(Uncollated, len(self._collate_functions) - 1)
        return loader

    def joined(self, batches: Sequence[Any], padding: Padding | None = None) -> Any:
        """One batch with the rows of all `batches`, which are of one structure."""
        padding = padding or self._padding
        first = batches[0]
        if isinstance(first, Uncollated):
            return self._collate_functions[first.loader](
                self._joined_lists([batch.examples.opened() for batch in batches])
            )
        if isinstance(first, Tensor):
            return self._joined_tensors(batches, padding)
        if isinstance(first, Mapping):
            return self._joined_mapping(batches, padding)
        if isinstance(first, tuple | list):
            return self._joined_sequence(batches, padding)
        if not (isinstance(first, str | int | float | None) and all(batch == first for batch in batches)):
            raise _unjoinable(f"{type(first).__name__} objects")
        return first

    def _joined_mapping(self, batches: Sequence[Mapping[Any, Any]], padding: Padding) -> Any:
        if any(batch.keys() != batches[0].keys() for batch in batches):
            raise _unjoinable(f"the keys {' and '.join(str(list(batch)) for batch in batches)}")
        joined: Any = copy(batches[0])
        for key in batches[0]:
            own = _TORCH_MASK if str(key).endswith("key_padding_mask") else _BY_NAME.get(key, padding)
            joined[key] = self.joined([batch[key] for batch in batches], own)
        return joined

    def _joined_sequence(self, batches: Sequence[Sequence[Any]], padding: Padding) -> Any:
        first = batches[0]
        rebuilt: Any = getattr(first, "_make", type(first))  # a named tuple has `_make`
        has_one_item_per_row = all(isinstance(item, str | bytes) for item in first)
        if has_one_item_per_row or any(len(batch) != len(first) for batch in batches):
            return rebuilt(self._joined_lists(batches))
        columns = list(zip(*batches, strict=True))
        if not has_targets(first):
            return rebuilt([self.joined(column, padding) for column in columns])
        inputs, targets, *weights = columns
        labels = self.joined(_with_all_tasks(targets), _MISSING_LABELS)
        return rebuilt([self.joined(inputs, padding), labels, *map(self.joined, weights)])

    def _joined_lists(self, lists: Sequence[Sequence[object]]) -> list[object]:
        joined: list[object] = [None] * sum(map(len, lists))
        for rows, items in zip(self._rows_of_ranks(lists), lists, strict=True):
            joined[rows] = items
        return joined

    def _joined_tensors(self, tensors: Sequence[Tensor], padding: Padding) -> Tensor:
        """Along the rows. Every other axis is padded at its end."""
        first = tensors[0]
        if first.ndim == 0 or any(tensor.ndim != first.ndim for tensor in tensors):
            if all(torch.equal(tensor, first) for tensor in tensors):
                return first
            raise _unjoinable(f"tensors of the shapes {' and '.join(str(tuple(own.shape)) for own in tensors)}")
        longest = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]
        shape = (sum(map(len, tensors)), *longest)
        if all(tensor.shape[1:] == first.shape[1:] for tensor in tensors):
            joined = first.new_empty(shape)
        else:
            first = _able_to_hold(first, padding)
            joined = first.new_full(shape, padding.of(first))
        for rows, tensor in zip(self._rows_of_ranks(tensors), tensors, strict=True):
            joined[(rows, *map(slice, tensor.shape[1:]))] = tensor
        return joined

    def _rows_of_ranks(self, parts: Sequence[Sized]) -> list[slice]:
        """A DistributedSampler deals the rows out in turn. To undo that gives one process's order, and its rounding."""
        lengths = [len(part) for part in parts]
        dealt = [len(range(rank, sum(lengths), len(parts))) for rank in range(len(parts))]
        if self._has_plain_rows and lengths == dealt:
            return [slice(rank, None, len(parts)) for rank in range(len(parts))]
        return [slice(start, end) for start, end in pairwise([0, *accumulate(lengths)])]


def _with_all_tasks(targets: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """A task that a rank's batch leaves out gets missing labels for that batch's rows."""
    examples = {name: labels for own in targets for name, labels in own.items()}
    completed = []
    for own in targets:
        rows = next((len(labels) for labels in own.values() if isinstance(labels, Tensor) and labels.ndim), 0)
        absent = {name: _missing_like(labels, rows) for name, labels in examples.items() if name not in own}
        completed.append({name: {**own, **absent}[name] for name in examples} if absent else own)
    return completed


def _missing_like(labels: Tensor, rows: int) -> Tensor:
    labels = _able_to_hold(labels, _MISSING_LABELS)
    return labels.new_full((rows, *labels.shape[1:]), _MISSING_LABELS.of(labels))


def _able_to_hold(tensor: Tensor, padding: Padding) -> Tensor:
    is_unsigned = not tensor.dtype.is_signed
    return tensor.long() if is_unsigned and padding is _MISSING_LABELS else tensor


def _unjoinable(what: str) -> ValueError:
    return ValueError(f"The strategy `particles` must join the ranks' batches, and cannot join {what}. {_CURE}")
