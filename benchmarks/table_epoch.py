"""The time and peak memory of an epoch on a wide table, validation included: five MLPs, batch 256 (Linux)."""

import argparse
import json
import resource
import time
from functools import partial
from pathlib import Path

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from timing import machine, quiet

import mtl_mwgrad as mw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with a targets.json whose entries have a file, a kind and targets")
    parser.add_argument("table")
    options = parser.parse_args()
    quiet()
    entry, marks = json.loads((options.folder / "targets.json").read_text())[options.table], [time.perf_counter()]
    targets = dict.fromkeys(entry["targets"], entry["kind"])
    data = mw.TableDataModule(options.folder / entry["file"], targets, split_column="split", batch_size=256)
    model = mw.MWGraDModule(partial(mw.MLP, **data.encoder.trunk_arguments), data.tasks, gram_space="features")
    mark = LambdaCallback(on_train_epoch_start=lambda *_: marks.append(time.perf_counter()))
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    Trainer(accelerator="cpu", max_epochs=3, log_every_n_steps=10, callbacks=mark, **silent).fit(model, data)
    start, *epochs = (later - earlier for earlier, later in zip(marks, [*marks[1:], time.perf_counter()], strict=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(machine())
    print(f"reading and setting up {start:.1f} s; epochs {[round(epoch, 1) for epoch in epochs]} s; {peak:.0f} MiB")


if __name__ == "__main__":
    main()
