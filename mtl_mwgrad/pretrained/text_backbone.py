"""A pretrained text encoder from transformers, as a backbone."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.models.adapters import is_sharded
from mtl_mwgrad.models.calling import without_hub_kernels
from mtl_mwgrad.pretrained.hub import EncoderFiles, encoder_files, has_vocabulary, weights_in
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules, dense_layer, pooled
from mtl_mwgrad.shipped import shipped

log = logging.getLogger(__name__)

#: Fills a row of token ids after its text has ended.
PADDING = -1
#: On a CPU, texts of like length run together in groups of about this many tokens, which saves most of the padding.
TOKENS_PER_GROUP = 512


@shipped
class TextBackbone(nn.Module):
    """From token ids (B, T), padded with -1, to the last layer's pooled tokens (B, F).

    Args:
        encoder: A folder or a hub name that transformers can load.
        fingerprint: What a model recorded of the encoder's files. Any others are refused.
        frozen_share: The share of the layers, from the first on, that are not trained. Nor are the token embeddings.
        own_pooling: Follow a sentence-transformers model's pooling and dense layers, and do not take the mean. The
            texts must then start with its prompt. By default only if the `fingerprint` covers those, as a table's does.
    """

    # For a pickle that lacks them.
    _modes: tuple[str, ...] = ("mean",)
    _unpooled_tokens = 0
    _place = ""

    def __init__(
        self, encoder: str, fingerprint: str | None = None, frozen_share: float = 0.0, own_pooling: bool | None = None
    ) -> None:
        super().__init__()
        if not 0 <= frozen_share <= 1:
            raise ValueError(f"frozen_share must be from 0 to 1, not {frozen_share}.")
        files = text_encoder_files(encoder, fingerprint)
        modules = files.modules if own_pooling or (fingerprint and own_pooling is None) else SentenceModules()
        if own_pooling is None and modules != files.modules:
            log.warning("%s has a pooling of its own, and the mean is taken. Set `own_pooling` to choose.", encoder)
        with _loading(files) as transformers:
            self.network, self._place = _network(transformers, files)
            if layers := [dense_layer(weights_in(files.folder / path)[0], act) for path, act in modules.dense]:
                self.dense = nn.Sequential(*layers)
        if getattr(self.network, "pooler", None) is not None:  # it would get no gradient
            self.network.pooler = None
        self._pad_id, self._modes = getattr(self.network.config, "pad_token_id", None) or 0, modules.modes
        if not modules.pools_prompt:
            (ids,) = token_ids(files, [""], 10**6)
            self._unpooled_tokens = len(ids) - (ids[-1] in _tokenizer(files)[0].all_special_ids)
        try:
            with torch.no_grad():
                self.feature_dim: int = self.eval()._pooled(torch.ones(1, 8, dtype=torch.long)).shape[1]
        except Exception as error:  # each kind of model misses its other inputs in its own way
            raise ValueError(
                f"{files.name} is a {type(self.network).__name__}, which gives no features for the tokens of a text "
                "alone. Choose a `text_encoder` such as BERT, T5 or a sentence-transformers model."
            ) from error
        self.train()._freeze(frozen_share)

    def forward(self, ids: Tensor) -> Tensor:
        # Sharded, the ranks must run the network equally often.
        if ids.device.type != "cpu" or torch.compiler.is_compiling() or is_sharded(self):
            return self._pooled(ids)
        lengths, order = (ids != PADDING).sum(1).clamp(min=1).sort(descending=True, stable=True)
        groups, start = [], 0
        while start < len(ids):
            length = int(lengths[start])
            rows = order[start : start + max(TOKENS_PER_GROUP // length, 1)]
            # In half precision a CPU's fused attention is slow: its backward pass outlasts the rest of a step's.
            with sdpa_kernel(SDPBackend.MATH) if torch.is_autocast_enabled("cpu") else nullcontext():
                groups.append(self._pooled(ids[rows, :length]))
            start += len(rows)
        return torch.cat(groups)[order.argsort()]

    def library_names(self) -> dict[str, str]:
        """Per module, its name in the network that transformers loads, which may have a decoder too."""
        ours = self.network.named_modules(prefix="network")
        theirs = self.network.named_modules(prefix=self._place)
        return {name: original for (name, _), (original, _) in zip(ours, theirs, strict=True)}

    def _pooled(self, ids: Tensor) -> Tensor:
        is_token = ids != PADDING
        ids, places = ids.long().masked_fill(~is_token, self._pad_id), is_token.long().cumsum(1)
        # Some kernels of attention give NaN for a text without any token.
        mask = is_token | (places[:, -1:] == 0)
        tokens = self.network(input_ids=ids, attention_mask=mask.long()).last_hidden_state
        counts = is_token & (places > self._unpooled_tokens)
        vectors = torch.cat([pooled(tokens, counts, mode) for mode in self._modes], 1)
        return self.dense(vectors) if hasattr(self, "dense") else vectors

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


def _network(transformers: Any, files: EncoderFiles) -> tuple[Any, str]:
    """The encoder, and its name within the network that the files hold."""
    config = transformers.AutoConfig.from_pretrained(files.folder, trust_remote_code=False)
    # AutoModel would give a T5 that was saved without its decoder a random one.
    lacks_decoder = any(name.endswith("T5EncoderModel") for name in config.architectures or ())
    auto = transformers.AutoModelForTextEncoding if lacks_decoder else transformers.AutoModel
    # Kernels from the hub are code. A configuration may name one as its attention, and CUDA gets others.
    load = partial(auto.from_pretrained, files.folder, trust_remote_code=False, use_kernels=False)
    try:
        network = load(attn_implementation="sdpa")
    except ValueError:  # it has none. Any other fault comes up again
        network = load(attn_implementation="eager")
    encoder = network.get_encoder() if lacks_decoder or network.config.is_encoder_decoder else network
    place = next(name for name, module in network.named_modules() if module is encoder)
    return encoder.float(), place


def text_encoder_files(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
    require_extra("text", "transformers")
    files = encoder_files(encoder, fingerprint, is_for_text=True)
    if not has_vocabulary(files.folder):
        raise ValueError(
            f"{encoder} has no tokeniser, so it cannot be the `text_encoder`. Name a text model, or add its tokeniser "
            f"to {files.folder} with save_pretrained."
        )
    return files


def token_ids(files: EncoderFiles, texts: Sequence[str], most: int) -> list[list[int]]:
    """Each text's first tokens, after the encoder's prompt: at `most` so many, and no more than the encoder takes."""
    (tokenizer, limit), texts = _tokenizer(files), [files.modules.prompt + text for text in texts]
    return tokenizer(texts, truncation=True, max_length=min(most, limit))["input_ids"] if texts else []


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
