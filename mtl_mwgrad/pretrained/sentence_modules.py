"""What a sentence-transformers model puts around its transformer: a prompt, a pooling and dense layers."""

import json
import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

log = logging.getLogger(__name__)

#: Each way to pool, in the order in which several are joined, with its name in older configurations.
_MODES = {"cls": "cls_token", "max": "max_tokens", "mean": "mean_tokens"}
_MODES |= {"mean_sqrt_len_tokens": "mean_sqrt_len_tokens", "weightedmean": "weightedmean_tokens"}
_MODES |= {"lasttoken": "lasttoken"}
_ACTIVATIONS = ("Identity", "Tanh", "ReLU", "GELU", "SiLU", "Sigmoid")


class SentenceModules(NamedTuple):
    """The defaults are the plain mean. A last scaling to length 1 is left out: it would only hide the length."""

    modes: tuple[str, ...] = ("mean",)
    prompt: str = ""
    pools_prompt: bool = True
    dense: tuple[tuple[str, str], ...] = ()  # per layer its folder and its activation

    @classmethod
    def of(cls, folder: Path) -> "SentenceModules":
        try:
            return cls._read(folder)
        except (OSError, ValueError, LookupError, TypeError) as error:
            log.warning("The pooling of %s cannot be followed (%r), so its tokens' mean is taken.", folder, error)
            return cls()

    @classmethod
    def _read(cls, folder: Path) -> "SentenceModules":
        if not (modules := listed_modules(folder)):
            return cls()
        kinds = [kind for kind, _ in modules[: -1 if modules[-1][0] == "Normalize" else None]]
        if kinds[:2] != ["Transformer", "Pooling"] or set(kinds[2:]) - {"Dense"}:
            raise ValueError(f"its modules are {', '.join(kinds)}")
        pooling, *dense = (_json(folder / path / "config.json") for _, path in modules[1 : len(kinds)])
        modes = pooling.get("pooling_mode") or [m for m, old in _MODES.items() if pooling.get(f"pooling_mode_{old}")]
        modes = (modes,) if isinstance(modes, str) else tuple(modes or ["mean"])
        activations = [layer.get("activation_function", "Tanh").rpartition(".")[2] for layer in dense]
        residuals = {"a residual layer" for layer in dense if layer.get("use_residual")}
        if unknown := {*modes, *activations, *residuals} - {*_MODES, *_ACTIVATIONS}:
            raise ValueError(f"it has {', '.join(sorted(unknown))}")
        about = _json(path) if (path := folder / "config_sentence_transformers.json").is_file() else {}
        prompt = about["prompts"][about["default_prompt_name"]] if about.get("default_prompt_name") else ""
        layers = tuple(zip((path for _, path in modules[2 : len(kinds)]), activations, strict=True))
        return cls(modes, prompt, pooling.get("include_prompt", True) or not prompt, layers)


def listed_modules(folder: Path) -> list[tuple[str, str]]:
    """Each module's kind and subfolder. The kind of one that is not sentence-transformers' own is its whole path."""
    modules = _json(path) if (path := folder / "modules.json").is_file() else []
    return [
        (m["type"].rpartition(".")[2] if m["type"].startswith("sentence_transformers.") else m["type"], m["path"])
        for m in modules
    ]


def dense_layer(weights: Path, activation: str) -> nn.Module:
    from safetensors.torch import load_file

    state = load_file(weights) if weights.suffix == ".safetensors" else torch.load(weights, "cpu", weights_only=True)
    outputs, inputs = state["linear.weight"].shape
    linear = nn.Linear(inputs, outputs, bias="linear.bias" in state)
    linear.load_state_dict({key.removeprefix("linear."): value for key, value in state.items()})
    return nn.Sequential(linear, getattr(nn, activation)())


def pooled(tokens: Tensor, counts: Tensor, mode: str) -> Tensor:
    """From (B, T, F) to (B, F). `counts` (B, T) marks one run of tokens in each row. A row without any gives zeros."""
    if mode == "max":
        return tokens.masked_fill(~counts[..., None], torch.finfo(tokens.dtype).min).amax(1) * counts.any(1, True)
    weights = counts.long()
    if mode in ("cls", "lasttoken"):
        weights = weights * (weights.cumsum(1) == (1 if mode == "cls" else weights.sum(1, keepdim=True)))
    elif mode == "weightedmean":
        weights = weights * torch.ones_like(weights).cumsum(1)
    total = weights.sum(1, keepdim=True).clamp(min=1)
    divisor = total.to(tokens.dtype).sqrt() if mode == "mean_sqrt_len_tokens" else total
    return (tokens * weights[..., None]).sum(1) / divisor


def _json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))
