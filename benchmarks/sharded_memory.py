"""What a frozen base of 1 GB adds to each of two CPU ranks' memory in training, whole and with `shard_backbone`.

    python benchmarks/sharded_memory.py

The base is a BERT of 36 layers with random weights, and two particles have adapters in its last three. What it adds is
a rank's resident memory less that of the same run on a base of the same depth that weighs next to nothing. Linux only.
"""

import multiprocessing
import os
import re
import socket
from functools import partial
from pathlib import Path

import torch
import transformers
from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.utils.data import DataLoader

import mtl_mwgrad as mw

LAYERS, WIDTH, WORDS, STEPS = 36, 768, 8000, 2


def mebibytes(key: str) -> float:
    return int(re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


class Memory(Callback):
    def on_train_start(self, *_):
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew: each rank has built the whole base

    def on_train_batch_end(self, *_):
        self.figures = mebibytes("VmRSS"), mebibytes("VmHWM")


def base(width: int) -> nn.Module:
    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_hidden_layers": LAYERS, "vocab_size": WORDS}
    return transformers.BertModel(transformers.BertConfig(**sizes), add_pooling_layer=False)


def rank(index: int, port: int, width: int, shards: bool, results) -> None:
    os.environ |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "LOCAL_RANK": str(index)}
    torch.manual_seed(0)
    arguments = {"backbone": partial(base, width), "adapters": mw.LoRA(last_layers=3), "shard_backbone": shards}
    model = mw.MWGraDModule(nn.Identity, {"y": mw.Classification(2)}, width, num_particles=2, **arguments)
    rows = [(torch.randint(WORDS, (8,)), {"y": row // 2 % 2}) for row in range(4 * STEPS)]
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, callbacks=[memory := Memory()], **quiet
    )
    trainer.fit(model, DataLoader(rows, 2))
    results.put((*memory.figures, sum(weight.nbytes for weight in model.backbone.parameters()) / 2**20))
    torch.distributed.barrier()


def measured(width: int, shards: bool) -> torch.Tensor:
    """The larger rank's memory after the last step and at its peak, and the base's weights."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    ranks = [context.Process(target=rank, args=(index, port, width, shards, results)) for index in range(2)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join()
        assert process.exitcode == 0
    return torch.tensor([results.get() for _ in ranks]).amax(0)


if __name__ == "__main__":
    torch.set_num_threads(1)
    assert mw.MWGraDModule and transformers.BertModel  # noqa: PT018  # imported once, for all ranks
    whole, sharded = (measured(WIDTH, shards) - measured(12, shards) for shards in (False, True))
    print(f"The base weighs {whole[2]:,.0f} MiB.")
    for place, when in enumerate(["after a step", "at the peak"]):
        ratio = sharded[place] / whole[place]
        print(f"{when}: whole {whole[place]:,.0f} MiB, sharded {sharded[place]:,.0f} MiB, ratio {ratio:.2f}")
