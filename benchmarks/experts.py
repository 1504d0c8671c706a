"""MMoE and PLE: the time of a step, and their figures beside hard sharing with as many weights.

`step` compares five MMoE particles with the same networks batched by hand, on the summed loss. `synthetic` has the two
regressions of Ma et al. (2018), whose weight vectors have a given cosine. `census` needs that table, with a column
`split`. Each network takes the learning rate that validation prefers on the first seed.
"""

import argparse
import statistics
from functools import partial

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import seed_everything
from timing import interleaved, machine, quiet, ratio, seconds_per_bare_step, seconds_per_step
from torch import nn
from torch.nn import functional as F

import mtl_mwgrad as mw

RATES, SEEDS, WIDTH = (0.003, 0.01, 0.03), (0, 1, 2), 32
CENSUS = {"income_50k": "binary", "never_married": "binary"}


def step(rounds: int) -> None:
    m, count, size, width, steps = 5, 8, 64, 64, 48
    x, targets = torch.randn(256, size), {name: torch.randint(2, (256,)) for name in "ab"}
    labels = torch.stack([*targets.values()]).float().expand(m, -1, -1)

    def ours(gram_space: str) -> float:
        tasks = {name: mw.Binary() for name in targets}
        model = mw.MWGraDModule(partial(mw.MMoE, size, width, count), tasks, num_particles=m, gram_space=gram_space)
        return seconds_per_step(model, (x, targets), steps)

    def by_hand() -> float:
        def layer(inputs: int, outputs: int, *axes: int) -> nn.ParameterList:
            return nn.ParameterList([torch.randn(*axes, inputs, outputs) / 10, torch.zeros(*axes, 1, outputs)])

        sizes = [(size, m * count * width), (width, width, m * count), (size, m * 2 * count), (width, width, m * 2)]
        first, second, gates, towers, heads = layers = nn.ModuleList(layer(*own) for own in [*sizes, (width, 1, m * 2)])

        def loss() -> torch.Tensor:
            hidden = F.silu(torch.addmm(first[1], x, first[0])).view(-1, m * count, width).transpose(0, 1)
            hidden = F.silu(torch.baddbmm(second[1], hidden, second[0])).view(m, count, -1, width)
            shares = torch.addmm(gates[1], x, gates[0]).view(-1, m, 2, count).softmax(-1)
            mixed = torch.einsum("bmke,mebf->mkbf", shares, hidden).flatten(0, 1)
            logits = torch.baddbmm(heads[1], F.silu(torch.baddbmm(towers[1], mixed, towers[0])), heads[0])
            return F.binary_cross_entropy_with_logits(logits.view(m, 2, -1), labels)

        return seconds_per_bare_step(layers.parameters(), loss, steps)

    spaces = {f"Gram at the {space}": partial(ours, space) for space in ("parameters", "features")}
    times = interleaved(spaces | {"by hand": by_hand}, rounds)
    print(machine())
    for name, own in times.items():
        print(f"{name:24} {1e3 * statistics.median(own):5.1f} ms, {ratio(own, times['by hand']):.2f} times by hand")


def synthetic_table(cosine: float) -> mw.TableDataModule:
    random, rows, size = np.random.default_rng(0), 16_000, 100
    first, other = np.linalg.qr(random.normal(size=(size, 2)))[0].T
    x, (frequencies, phases) = random.normal(size=(rows, size)), random.normal(size=(2, 6))
    frame = pd.DataFrame(x).add_prefix("x")
    for name, weights in {"a": first, "b": cosine * first + (1 - cosine**2) ** 0.5 * other}.items():
        line = x @ weights
        frame[name] = line + np.sin(line[:, None] * frequencies + phases).sum(1) + random.normal(0, 0.1, rows)
    return mw.TableDataModule(frame, {"a": "regression", "b": "regression"}, log_targets=[])


def trunks(data: mw.TableDataModule) -> dict[str, partial]:
    """MMoE with a single expert is hard sharing, with a tower for each task."""

    def weights(trunk: partial) -> int:
        return sum(own.numel() for own in mw.MWGraDModule(trunk, data.tasks, num_particles=1).parameters())

    size = data.encoder.trunk_arguments["in_features"]
    most = weights(mmoe := partial(mw.MMoE, size, WIDTH))
    others = {"hard sharing": partial(mw.MMoE, size, experts=1), "PLE": partial(mw.PLE, size)}
    widths = {name: [partial(kind, feature_dim=n) for n in range(8, 8 * WIDTH)] for name, kind in others.items()}
    return {"MMoE": mmoe} | {name: min(own, key=lambda t: abs(weights(t) - most)) for name, own in widths.items()}


def compare(data: mw.TableDataModule, figure: str, epochs: int) -> None:
    recipe = mw.TableRecipe(data, "plain")
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)

    def fitted(trunk: partial, rate: float, seed: int) -> mw.MWGraDModule:
        seed_everything(seed, verbose=False)
        model = recipe.model(trunk=trunk, num_particles=3, optimizer=partial(mw.Muon, lr=rate, weight_decay=0.01))
        recipe.trainer(max_epochs=epochs, **silent).fit(model, data)
        return model

    def score(model: mw.MWGraDModule) -> float:
        return statistics.mean(own[figure] for own in model.report["tasks"].values())

    for name, trunk in trunks(data).items():
        tried = {rate: fitted(trunk, rate, SEEDS[0]) for rate in RATES}
        rate = (min if figure == "rmse" else max)(tried, key=lambda rate: score(tried[rate]))
        models = [tried[rate], *(fitted(trunk, rate, seed) for seed in SEEDS[1:])]
        for model in models:
            recipe.trainer(**silent).test(model, data, verbose=False)
        scores, count = [*map(score, models)], sum(own.numel() for own in models[0].particle(0).parameters())
        spread = f"{statistics.mean(scores):.4f} ± {statistics.stdev(scores):.4f}"
        print(f"{name:13} {count:,} weights, rate {rate}: test {figure} {spread}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["step", "synthetic", "census"])
    parser.add_argument("--table", default="datasets/tables/census.parquet")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    quiet()
    if options.suite == "step":
        step(options.rounds)
    elif options.suite == "census":
        compare(mw.TableDataModule(options.table, CENSUS, split_column="split"), "auroc", 1)
    else:
        for cosine in (0.9, 0.0):
            print(f"cosine {cosine}")
            compare(synthetic_table(cosine), "rmse", 6)


if __name__ == "__main__":
    main()
