"""A pretrained text encoder from transformers, as a backbone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.models.calling import without_hub_kernels
from mtl_mwgrad.pretrained.hub import EncoderFiles, encoder_files, has_vocabulary
from mtl_mwgrad.shipped import shipped

#: Fills a row of token ids after its text has ended.
PADDING = -1
#: On a CPU, texts of like length run together in groups of about this many tokens, which saves most of the padding.
TOKENS_PER_GROUP = 512


@shipped
class TextBackbone(nn.Module):
    """From token ids (B, T), padded with -1, to the mean (B, F) of the last layer's tokens.

    Args:
        encoder: A folder or a hub name that transformers can load.
        fingerprint: What a model recorded of the encoder's files. Any others are refused.
        frozen_share: The share of the layers, from the first on, that are not trained. Nor are the token embeddings.
    """

    def __init__(self, encoder: str, fingerprint: str | None = None, frozen_share: float = 0.0) -> None:
        super().__init__()
        if not 0 <= frozen_share <= 1:
            raise ValueError(f"frozen_share must be from 0 to 1, not {frozen_share}.")
        files = text_encoder_files(encoder, fingerprint)
        with _loading(files) as transformers:
            # Kernels from the hub are code. A configuration may name one as its attention, and CUDA gets others.
            network = transformers.AutoModel.from_pretrained(
                files.folder, trust_remote_code=False, attn_implementation="eager", use_kernels=False
            )
        self.network = (network.get_encoder() if network.config.is_encoder_decoder else network).float().train()
        if getattr(self.network, "pooler", None) is not None:  # it would get no gradient
            self.network.pooler = None
        self.feature_dim: int = network.config.hidden_size
        self._pad_id = getattr(network.config, "pad_token_id", None) or 0
        self._freeze(frozen_share)

    def forward(self, ids: Tensor) -> Tensor:
        if ids.device.type != "cpu" or torch.compiler.is_compiling():
            return self._mean_token(ids)
        lengths, order = (ids != PADDING).sum(1).clamp(min=1).sort(descending=True, stable=True)
        means, start = [], 0
        while start < len(ids):
            length = int(lengths[start])
            rows = order[start : start + max(TOKENS_PER_GROUP // length, 1)]
            means.append(self._mean_token(ids[rows, :length]))
            start += len(rows)
        return torch.cat(means)[order.argsort()]

    def _mean_token(self, ids: Tensor) -> Tensor:
        is_token = ids != PADDING
        ids = ids.long().masked_fill(~is_token, self._pad_id)
        tokens = self.network(input_ids=ids, attention_mask=is_token.long()).last_hidden_state
        return (tokens * is_token[..., None]).sum(1) / is_token.sum(1, keepdim=True).clamp(min=1)

    def _freeze(self, share: float) -> None:
        self.network.get_input_embeddings().requires_grad_(False)
        lists = (module for module in self.network.modules() if isinstance(module, nn.ModuleList))
        layers = max(lists, key=len, default=nn.ModuleList())
        if count := int(share * len(layers)):
            last = list(layers[count - 1].parameters())[-1]
            for parameter in self.network.parameters():  # the positions' embeddings come before the layers
                parameter.requires_grad_(False)
                if parameter is last:
                    break


def text_encoder_files(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
    require_extra("text", "transformers")
    files = encoder_files(encoder, fingerprint)
    if not has_vocabulary(files.folder):
        raise ValueError(
            f"{encoder} has no tokeniser, so it cannot be the `text_encoder`. Name a text model, or add its tokeniser "
            f"to {files.folder} with save_pretrained."
        )
    return files


def token_ids(files: EncoderFiles, texts: Sequence[str], most: int) -> list[list[int]]:
    """Each text's first tokens: at `most` so many, and no more than the encoder takes."""
    tokenizer, limit = _tokenizer(files)
    return tokenizer(list(texts), truncation=True, max_length=min(most, limit))["input_ids"] if texts else []


def padded(rows: Sequence[Sequence[int]]) -> Tensor:
    """(B, T), as `TextBackbone` takes them."""
    length = max([1, *map(len, rows)])
    return torch.tensor([[*row, *[PADDING] * (length - len(row))] for row in rows], dtype=torch.long).view(-1, length)


@lru_cache(4)
def _tokenizer(files: EncoderFiles) -> tuple[Any, int]:
    with _loading(files) as transformers:
        config = transformers.AutoConfig.from_pretrained(files.folder, trust_remote_code=False)
        tokenizer = transformers.AutoTokenizer.from_pretrained(files.folder, trust_remote_code=False)
    positions = getattr(config, "max_position_embeddings", None) or 0
    # RoBERTa and its like keep two of their positions for themselves.
    return tokenizer, min(tokenizer.model_max_length, positions - 2) if positions > 2 else tokenizer.model_max_length


@contextmanager
def _loading(files: EncoderFiles) -> Iterator[Any]:
    """Yields transformers, which is slow to import, with its progress bars off."""
    import transformers

    shows_bars = transformers.logging.is_progress_bar_enabled()
    transformers.logging.disable_progress_bar()
    try:
        with without_hub_kernels():
            yield transformers
    except Exception as error:  # a damaged file raises whatever its reader does
        cause = "it needs code from the hub, which is never run" if "remote_code" in str(error) else str(error)
        raise ValueError(
            f"transformers cannot load {files.name}: {cause.strip().splitlines()[0].rstrip('.')}. "
            "Choose another `text_encoder`."
        ) from error
    finally:
        if shows_bars:
            transformers.logging.enable_progress_bar()
