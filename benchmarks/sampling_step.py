"""The time of an SVGD step on one Gaussian, beside Pyro's. Needs the `benchmarks` extra."""

import statistics
import time
from functools import partial

import pyro
import torch
from timing import interleaved, machine, ratio

import mtl_mwgrad as mw
from mtl_mwgrad.memory import keep_freed_memory

#: Pyro holds several m×m×d tensors at once. It is not run where one of them would be larger than this.
MAX_PYRO_BYTES = 2**30


def ours(particles: int, dim: int, steps: int) -> float:
    target = mw.Energy(torch.distributions.Normal(torch.zeros(dim), 1))
    start, started = torch.randn(particles, dim), time.perf_counter()
    mw.sample([target], start, optimizer=partial(torch.optim.Adam, lr=0.1), steps=steps, progress=False)
    return (time.perf_counter() - started) / steps


def theirs(particles: int, dim: int, steps: int) -> float:
    def model() -> None:
        pyro.sample("x", pyro.distributions.Normal(torch.zeros(dim), 1).to_event(1))

    pyro.clear_param_store()
    optimizer = pyro.optim.Adam({"lr": 0.1})
    svgd = pyro.infer.SVGD(model, pyro.infer.RBFSteinKernel(), optimizer, particles, 0, mode="multivariate")
    svgd.guide()  # makes the particles
    started = time.perf_counter()
    for _ in range(steps):
        svgd.step()
    return (time.perf_counter() - started) / steps


def main() -> None:
    keep_freed_memory()
    print(f"{machine()}\nparticles  dimensions  ours (ms)  Pyro (ms)  Pyro / ours")
    for particles, steps in ((100, 50), (1000, 10), (5000, 2)):
        for dim in (2, 100):
            candidates = {"ours": partial(ours, particles, dim, steps)}
            if 4 * particles**2 * dim <= MAX_PYRO_BYTES:
                candidates["Pyro"] = partial(theirs, particles, dim, max(steps // dim, 1))
            times = interleaved(candidates, rounds=3)
            cells = [f"{1e3 * statistics.median(seconds):9.1f}" for seconds in times.values()]
            cells.append(f"{ratio(times['Pyro'], times['ours']):11.1f}" if "Pyro" in times else "too large")
            print(f"{particles:9}  {dim:10}  {'  '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
