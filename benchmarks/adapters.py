"""Four particles as adapters in MiniLM's last three layers, against four peft models. Needs the `benchmarks` extra.

Ours runs inside Lightning's loop, with the Gram at the features; peft's is a bare loop. Both use a fused AdamW and no
dropout. A round is four steps, so it holds one update of the weights.
"""

import argparse
import statistics
from functools import partial

import peft
import torch
import transformers
from timing import interleaved, machine, quiet, ratio, seconds_per_bare_step, seconds_per_step
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import mtl_mwgrad as mw

STEPS, PARTICLES, RANK, WIDTH = 4, 4, 8, 384
CLASSES = {"emotion": 4, "irony": 2, "offensive": 2}
make_base = partial(
    transformers.AutoModel.from_pretrained, "sentence-transformers/all-MiniLM-L6-v2", add_pooling_layer=False
)


def peft_model() -> nn.Module:
    config = peft.LoraConfig(r=RANK, target_modules=["query", "key", "value", "dense"], layers_to_transform=[3, 4, 5])
    heads = nn.ModuleDict({name: nn.Linear(WIDTH, count) for name, count in CLASSES.items()})
    return nn.ModuleDict({"encoder": peft.get_peft_model(make_base(), config), "heads": heads}).eval()


def peft_loss(model: nn.Module, inputs: dict[str, Tensor], targets: dict[str, Tensor]) -> Tensor:
    mask = inputs["attention_mask"][..., None]
    features = (model.encoder(**inputs).last_hidden_state * mask).sum(1) / mask.sum(1)
    return sum(cross_entropy(head(features), targets[name]) for name, head in model.heads.items())


def weights(model: nn.Module, only_trained: bool = False) -> int:
    return sum(own.numel() for own in model.parameters() if own.requires_grad or not only_trained)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rows", type=int, default=16, help="texts in a batch, of up to 32 tokens")
    options = parser.parse_args()
    quiet()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.manual_seed(0)
    mask = torch.arange(32) < torch.randint(16, 33, (options.rows, 1))
    inputs = {"input_ids": torch.randint(1000, 30000, mask.shape), "attention_mask": mask.long()}
    targets = {name: torch.randint(count, (options.rows,)) for name, count in CLASSES.items()}
    ours = mw.MWGraDModule(
        nn.Identity,
        {name: mw.Classification(count) for name, count in CLASSES.items()},
        feature_dim=WIDTH,
        num_particles=PARTICLES,
        backbone=make_base,
        adapters=mw.LoRA(RANK, last_layers=3),
        gram_space="features",
        update_weights_every=STEPS,
    )
    theirs = nn.ModuleList(peft_model() for _ in range(PARTICLES))
    candidates = {
        "ours": lambda: seconds_per_step(ours, (inputs, targets), STEPS),
        "peft": lambda: seconds_per_bare_step(
            theirs.parameters(), lambda: sum(peft_loss(model, inputs, targets) for model in theirs), STEPS
        ),
    }
    times, base = interleaved(candidates, options.rounds), weights(ours.backbone)
    print(machine())
    for name, model in {"ours": ours, "peft": theirs}.items():
        held = f"{weights(model) / base:.2f} times one base's weights, of which {weights(model, True):,} train"
        print(f"{name}: {1000 * statistics.median(times[name]):.0f} ms a step; {held}")
    print(f"ours over peft's: {ratio(times['ours'], times['peft']):.2f}")


if __name__ == "__main__":
    main()
