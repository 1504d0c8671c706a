"""Reading a pickle that holds NumPy arrays, and nothing else."""

import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def read_arrays(path: Path) -> list[np.ndarray]:
    """The arrays of a pickled tuple, written by Python 2 or 3."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}. Give the path of a pickle such as multi_mnist.pickle.")
    try:
        with path.open("rb") as file:
            loaded = _Unpickler(file, encoding="latin1").load()
        if not isinstance(loaded, tuple | list) or not all(isinstance(item, _Array) for item in loaded):
            raise pickle.UnpicklingError("it holds something else")
        return [item.array for item in loaded]
    except Exception as error:  # a damaged pickle raises nearly anything
        raise ValueError(f"{path} is not a whole pickle of a tuple of NumPy arrays: {error}. Copy it again.") from None


# The file is given these stand-ins, not NumPy's own constructors, which can be made to read raw pointers.


class _Dtype:
    def __init__(self, code: str, *flags: Any) -> None:
        if not re.fullmatch("[uif][1248]", code):
            raise pickle.UnpicklingError(f"an array holds {code!r} instead of numbers")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    def __init__(self, *ignored: Any) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, is_fortran, data = state[-4:]
        data = _as_bytes(data) if isinstance(data, str) else data
        self.array = np.frombuffer(data, dtype.dtype).reshape(shape, order="F" if is_fortran else "C")


def _from_buffer(data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: str, axes: Any = None) -> _Array:
    array = _Array()
    array.__setstate__((shape, dtype, order == "F", data))
    if axes is not None:
        array.array = array.array.transpose(axes)
    return array


def _as_bytes(text: str, encoding: str = "latin1") -> bytes:
    return text.encode("latin1")


_STAND_INS: dict[str, Callable[..., object]] = {
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.numeric._frombuffer": _from_buffer,
    "numpy.ndarray": _Array,
    "numpy.dtype": _Dtype,
    "_codecs.encode": _as_bytes,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_in = _STAND_INS.get(f"{module}.{name}".replace("._core.", ".core."))  # NumPy 2 renamed core to _core
        if stand_in is None:
            raise pickle.UnpicklingError(f"it names {module}.{name}, which was not loaded")
        return lambda *arguments: stand_in(*arguments)  # a new function each time, as a pickle can alter it
