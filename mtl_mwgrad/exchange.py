"""Sending any Python value between ranks. Its tensors travel as raw bytes, and those on a device stay on devices."""

import io
import pickle
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from mtl_mwgrad.structures import map_tensors

#: Each tensor starts at a multiple of this many bytes, so that it can be viewed in any dtype.
_ALIGNMENT = 16


class _Place(NamedTuple):
    """Where a tensor's bytes lie."""

    is_on_host: bool
    start: int
    dtype: torch.dtype
    shape: tuple[int, ...]


class Exchange:
    """All ranks must make one, and call its methods together.

    Args:
        device: This rank's. Tensors that lie there go through the default process group, and all else through the host.
    """

    def __init__(self, device: torch.device) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()
        self._device = device
        self._host: Any = None if device.type == "cpu" else dist.new_group(backend="gloo")

    def gather(self, value: Any) -> list[Any]:
        """Each rank's value. This rank's is the very one that it gave, with its graph."""
        packed = _Packed(value)
        headers: list[Any] = [None] * self.size
        dist.all_gather_object(headers, packed.header(), self._host)
        by_place = {}
        for is_on_host in (True, False):
            longest = max(sizes[is_on_host] for _, sizes in headers)
            own = packed.buffer(is_on_host, self._place(is_on_host), longest)
            by_place[is_on_host] = [torch.empty_like(own) for _ in headers]
            if longest:
                dist.all_gather(by_place[is_on_host], own, self._host if is_on_host else None)
        return [
            value if rank == self.rank else _unpacked(skeleton, {key: own[rank] for key, own in by_place.items()})
            for rank, (skeleton, _) in enumerate(headers)
        ]

    def broadcast(self, value: Any, source: int = 0) -> Any:
        """The value of the rank `source`."""
        packed = _Packed(value if self.rank == source else None)
        headers = [packed.header()]
        dist.broadcast_object_list(headers, source, self._host)
        skeleton, sizes = headers[0]
        buffers = {key: packed.buffer(key, self._place(key), size) for key, size in sizes.items()}
        for is_on_host, buffer in buffers.items():
            if len(buffer):
                dist.broadcast(buffer, source, self._host if is_on_host else None)
        return value if self.rank == source else _unpacked(skeleton, buffers)

    def gather_on_first(self, value: Any) -> list[Any]:
        """Each rank's value on the first rank, and on the others only their own. Its tensors must be on the host."""
        if self.rank:
            packed = _Packed(value)
            dist.send_object_list([packed.header()], 0, self._host)
            dist.send(packed.buffer(True, torch.device("cpu"), packed.sizes[True] + 1), 0, self._host)
            return [value]
        values = [value]
        for source in range(1, self.size):
            headers: list[Any] = [None]
            dist.recv_object_list(headers, source, self._host)
            skeleton, sizes = headers[0]
            buffer = torch.empty(sizes[True] + 1, dtype=torch.uint8)  # gloo sends no empty tensor
            dist.recv(buffer, source, self._host)
            values.append(_unpacked(skeleton, {True: buffer}))
        return values

    def close(self) -> None:
        if self._host is not None:
            dist.destroy_process_group(self._host)

    def _place(self, is_on_host: bool) -> torch.device:
        return torch.device("cpu") if is_on_host else self._device


class Parcel:
    """A value with all its tensors in one buffer. Between a loader's processes, each tensor takes an open file."""

    def __init__(self, value: Any) -> None:
        packed = _Packed(map_tensors(Tensor.cpu, value))
        self._skeleton, sizes = packed.header()
        self._buffer = packed.buffer(True, torch.device("cpu"), sizes[True])

    def opened(self) -> Any:
        return _unpacked(self._skeleton, {True: self._buffer})


class _Packed(pickle.Pickler):
    """A value's pickle without its tensors. A pickle of a tensor would hold all of the memory that it is a view of."""

    def __init__(self, value: Any) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self._places: dict[Tensor, _Place] = {}
        #: The bytes on the host, under True, and on the device.
        self.sizes = {True: 0, False: 0}
        self.dump(value)

    def persistent_id(self, value: Any) -> _Place | None:
        if type(value) not in (Tensor, torch.nn.Parameter) or value.layout != torch.strided or value.is_nested:
            return None
        if value not in self._places:
            self._places[value] = _Place(value.is_cpu, self.sizes[value.is_cpu], value.dtype, tuple(value.shape))
            self.sizes[value.is_cpu] += (value.nbytes // _ALIGNMENT + 1) * _ALIGNMENT
        return self._places[value]

    def header(self) -> tuple[bytes, dict[bool, int]]:
        return self._file.getvalue(), self.sizes

    def buffer(self, is_on_host: bool, device: torch.device, size: int) -> Tensor:
        buffer = torch.empty(size, dtype=torch.uint8, device=device)
        for tensor, place in self._places.items():
            if place.is_on_host == is_on_host:
                _at(buffer, place).copy_(tensor.detach())
        return buffer


def _unpacked(skeleton: bytes, buffers: dict[bool, Tensor]) -> Any:
    """A tensor that stood in several places does so again."""
    tensors: dict[_Place, Tensor] = {}

    def tensor_at(place: _Place) -> Tensor:
        return tensors.setdefault(place, _at(buffers[place.is_on_host], place))

    class Unpickler(pickle.Unpickler):
        persistent_load = staticmethod(tensor_at)

    return Unpickler(io.BytesIO(skeleton)).load()


def _at(buffer: Tensor, place: _Place) -> Tensor:
    size = torch.Size(place.shape).numel() * place.dtype.itemsize
    return buffer[place.start : place.start + size].view(place.dtype).view(place.shape)
