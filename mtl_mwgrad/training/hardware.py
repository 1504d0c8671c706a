"""Settings that depend on the machine."""

import ctypes
import multiprocessing
import platform
from concurrent.futures import ProcessPoolExecutor

import torch


def fastest_precision(accelerator: object) -> str:
    """bfloat16 where the hardware computes it natively. Emulated bfloat16 is slower than float32."""
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        native = _ask_cuda_in_a_child_process()
    else:
        native = runs_on_cpu(accelerator) and torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if native else "32-true"


def _ask_cuda_in_a_child_process() -> bool:
    """Asking initialises CUDA, and the ranks that ddp_fork forks from such a process could not use it."""
    if torch.cuda.is_initialized() or "fork" not in multiprocessing.get_all_start_methods():
        return _cuda_has_bfloat16()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
        return child.submit(_cuda_has_bfloat16).result()


def _cuda_has_bfloat16() -> bool:
    return torch.cuda.is_bf16_supported(including_emulation=False)


def runs_on_cpu(accelerator: object) -> bool:
    has_gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
    return accelerator == "cpu" or (accelerator == "auto" and not has_gpu)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory. Otherwise each step pays page faults to get its activations' memory back."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**30)
        libc.mallopt(trim_threshold, 2**30)
