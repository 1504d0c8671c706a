"""What is spent outside the step: starting up, building batches, and memory per particle (Linux)."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import mtl_mwgrad as mw


def run(*arguments: str) -> tuple[float, float]:
    """A command's seconds and peak MiB."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "mtl_mwgrad", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"mwgrad {' '.join(arguments)} failed.")
    return time.perf_counter() - started, usage.ru_maxrss / 2**10


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"mwgrad --help: {run('--help')[0]:.2f} s")
    with tempfile.TemporaryDirectory() as root:
        train = ["train", "--config", "multi_fashion.yaml", "--trainer.default_root_dir", root]
        train += ["--trainer.limit_test_batches", "0", "--trainer.limit_val_batches", "2", "--trainer.max_steps"]
        print(f"a run of one step, start to exit: {run(*train, '1')[0]:.1f} s")
        for count in (2, 5, 10, 20):
            _, peak = run(*train, "3", "--model.trunk", "LeNet", "--model.num_particles", str(count))
            print(f"peak memory with {count} LeNets: {peak:.0f} MiB")
    loader = mw.MultiFashion().train_dataloader()
    started = time.perf_counter()
    batches = sum(1 for _ in loader)
    print(f"building an epoch's {batches} batches: {time.perf_counter() - started:.2f} s")


if __name__ == "__main__":
    main()
