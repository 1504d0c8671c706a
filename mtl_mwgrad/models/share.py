"""Which of the particles this process holds. Unless the strategy `particles` is running, that is all of them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from mtl_mwgrad.exchange import Exchange


class Share:
    """All particles, in one process. Each method is then the identity, or nearly so."""

    #: The number of processes that have particles.
    size = 1
    #: The place of this process's first particle among all.
    first = 0
    own = slice(None)

    def gather(self, value: Any) -> list[Any]:
        """Each process's value, in the order of their particles. This process's keeps its graph."""
        return [value]

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor

    def answers(self, answer: Callable[[Any], Any], question: Any) -> list[Any]:
        """What each process's particles `answer` to this process's `question`. The others may have other questions."""
        return [answer(question)]

    def own_randomness(self) -> AbstractContextManager[None]:
        """In training all processes draw the same numbers, except within this, where their trunks run."""
        return nullcontext()

    def refuse(self, what: str) -> None:
        """Call it on meeting something that needs other particles' parameters or gradients."""


class SomeParticles(Share):
    """A run of neighbouring particles. The first ranks have one more than the last, if they do not come out even."""

    def __init__(self, exchange: Exchange, num_particles: int, device: torch.device) -> None:
        self.exchange = exchange
        self.size = exchange.size
        each, left_over = divmod(num_particles, self.size)
        starts = [rank * each + min(rank, left_over) for rank in range(self.size + 1)]
        #: Each rank's particles.
        self.of_ranks = [range(starts[rank], starts[rank + 1]) for rank in range(self.size)]
        self.first = starts[exchange.rank]
        self.own = slice(self.first, starts[exchange.rank + 1])
        self._device = device

    def gather(self, value: Any) -> list[Any]:
        return self.exchange.gather(value)

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    def answers(self, answer: Callable[[Any], Any], question: Any) -> list[Any]:
        return self._round(answer, [question])[0]

    def answer_until_all_are_done(self, answer: Callable[[Any], Any]) -> None:
        """A rank that has run out of batches goes on serving the ranks that have more."""
        is_anyone_asking = True
        while is_anyone_asking:
            _, is_anyone_asking = self._round(answer, [])

    def _round(self, answer: Callable[[Any], Any], asked: list[Any]) -> tuple[list[Any], bool]:
        """`asked` holds this rank's question, if it has one. Returns its answers, and whether any rank had one."""
        questions = self.gather(asked)
        given = self.gather([[answer(question) for question in of_rank] for of_rank in questions])
        return [own for of_answering in given for own in of_answering[self.exchange.rank]], any(map(len, questions))

    def own_randomness(self) -> AbstractContextManager[None]:
        return seeded(int(torch.randint(2**62, ())) + self.first, self._device)

    def refuse(self, what: str) -> NoReturn:
        raise refusal(what)

    def __reduce__(self) -> NoReturn:
        raise ValueError(
            "While the strategy `particles` runs, a rank has only some of the particles, so the model cannot be "
            "copied. Save a checkpoint, or use the strategy `ddp`."
        )


def refusal(what: str) -> ValueError:
    return ValueError(
        f"The strategy `particles` cannot work with {what}, which needs the parameters or the gradients of other "
        "devices' particles. Use the strategy `ddp`."
    )


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Within this, torch draws from `seed` on the host and on the device. Afterwards it goes on where it was."""
    on_host = device.type == "cpu"
    with torch.random.fork_rng([] if on_host else [device], device_type="cuda" if on_host else device.type):
        torch.default_generator.manual_seed(seed)
        if not on_host:
            torch.get_device_module(device).manual_seed(seed)
        yield
