"""Adapts a causal language model to two corpora at once. It needs the `text` extra.

    python examples/language_model.py distilbert/distilgpt2 README.md LICENSE

The frozen model is held once, and each particle is a small set of adapters.
"""

import sys
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

from mtl_mwgrad import LoRA, ParticleModule

CONTEXT = 32


def losses(network, batch):
    return {corpus: network(tokens, labels=tokens).loss for corpus, tokens in batch.items()}


def loader(tokenizer, path):
    tokens = tokenizer(Path(path).read_text(encoding="utf-8"), return_tensors="pt", verbose=False).input_ids[0]
    return DataLoader(tokens.unfold(0, CONTEXT, CONTEXT), batch_size=4, shuffle=True)


def main(name, first_file, second_file):
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = ParticleModule(
        partial(AutoModelForCausalLM.from_pretrained, name),
        losses,
        num_particles=2,
        adapters=LoRA(rank=4, last_layers=2),
        optimizer=partial(torch.optim.AdamW, lr=1e-3),
    )
    corpora = {"first": loader(tokenizer, first_file), "second": loader(tokenizer, second_file)}
    Trainer(max_steps=20, logger=False, enable_checkpointing=False).fit(model, corpora)

    prompt = tokenizer("The", return_tensors="pt").input_ids
    for index in range(2):
        tokens = model.network(index).generate(prompt, max_new_tokens=16, do_sample=True)
        print(f"particle {index}: {tokenizer.decode(tokens[0])!r}")
    model.save_adapters("adapters", 0)  # for peft.PeftModel.from_pretrained


if __name__ == "__main__":
    main(*sys.argv[1:4])
