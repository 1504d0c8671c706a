"""Doing work before a fit in child processes, so that this process does not start CUDA.

Ranks cannot be forked from a process that has started it, and any backward pass or step of Adam does, even on the CPU.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import TypeVar

import torch

T = TypeVar("T")


def spares_cuda() -> bool:
    """Whether there is a GPU that this process has not started, and it can fork."""
    if sys.platform != "linux" or torch.cuda.is_initialized() or multiprocessing.current_process().daemon:
        return False
    if torch.accelerator.current_accelerator(check_available=True):
        return True
    return torch.cuda.is_available()


def in_children(*jobs: Callable[[], T], hides_gpus: bool = False) -> list[T]:
    """The results of the jobs, which run side by side if that `spares_cuda`, and otherwise in turn in this process."""
    if not spares_cuda():
        return [job() for job in jobs]
    answers = _answers_of_children(jobs, hides_gpus)
    # A child has no answer if the driver was running already, as it is after counting MIG slices. Then the job can
    # just as well run here.
    return [answers[index] if index in answers else job() for index, job in enumerate(jobs)]


def _answers_of_children(jobs: tuple[Callable[[], T], ...], hides_gpus: bool) -> dict[int, T]:
    """By the index of their job."""
    context = multiprocessing.get_context("fork")
    children = []
    answers = {}
    try:
        for job in jobs:
            reader, writer = context.Pipe(duplex=False)
            child = context.Process(target=_answer, args=(job, writer, hides_gpus), daemon=True)
            child.start()
            children.append((child, reader))
            writer.close()
        for index, (_, reader) in enumerate(children):
            try:
                answer = reader.recv()
            except EOFError:
                continue
            if isinstance(answer, Exception):
                raise answer
            answers[index] = answer
    finally:
        for child, _ in children:
            child.kill()
            child.join()
    return answers


def _answer(job: Callable[[], object], writer: Connection, hides_gpus: bool) -> None:
    """Send the job's result, or its error if that is of bad input. The parent meets any other again, and shows it."""
    if hides_gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    future = ThreadPoolExecutor(1).submit(job)  # In the thread that was forked, OpenMP would wait for ever.
    error = future.exception()
    sys.stdout.flush()
    if error is None:
        writer.send(future.result())
    elif isinstance(error, ValueError | OSError):
        writer.send(error)
