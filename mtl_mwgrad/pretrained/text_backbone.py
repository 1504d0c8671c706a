"""A pretrained text encoder from transformers, as a backbone."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.copies import only_reads_tensors
from mtl_mwgrad.models.calling import without_hub_kernels
from mtl_mwgrad.models.library_names import LibraryWrapper
from mtl_mwgrad.models.sharded import is_sharded
from mtl_mwgrad.pickled_names import PicklesByPublicName
from mtl_mwgrad.pretrained.encoder_folder import has_vocabulary, weights_in
from mtl_mwgrad.pretrained.hub import EncoderFiles, encoder_files
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules, dense_layer, pooled

#: Fills a row of token ids after its text has ended.
PADDING = -1
#: On a CPU, texts of like length run together in groups of about this many tokens, which saves most of the padding.
TOKENS_PER_GROUP = 512


class TextBackbone(PicklesByPublicName, LibraryWrapper):
    """A pretrained text encoder. It takes token ids (B, T), padded with -1, and pools its last layer to (B, F).

    Args:
        encoder: A folder or a hub name that transformers can load.
        fingerprint: What a model recorded of the encoder's files. Any other files are refused.
        frozen_share: The share of the layers, from the first on, that are not trained. The token embeddings never are.
        own_pooling: Whether to follow a sentence-transformers model's pooling and dense layers, in place of taking the
            tokens' mean. The texts must then start with that model's prompt. By default they are followed only if the
            `fingerprint` covers them, as that of a table's column does.
    """

    def __init__(
        self, encoder: str, fingerprint: str | None = None, frozen_share: float = 0.0, own_pooling: bool | None = None
    ) -> None:
        super().__init__()
        if not 0 <= frozen_share <= 1:
            raise ValueError(f"frozen_share must be from 0 to 1, not {frozen_share}.")
        files = text_encoder_files(encoder, fingerprint)
        follows_modules = bool(fingerprint) if own_pooling is None else own_pooling
        modules = files.modules if follows_modules else SentenceModules()
        if own_pooling is None and modules != files.modules:
            warnings.warn(
                f"{encoder} has a pooling of its own, and the mean is taken. Set `own_pooling` to choose.", stacklevel=2
            )
        with _loading(files) as transformers:
            network, place = _network(transformers, files)
            layers = [dense_layer(weights_in(files.folder / path)[0], activation) for path, activation in modules.dense]
        if getattr(network, "pooler", None) is not None:  # it would get no gradient
            network.pooler = None
        self.network = network
        #: The layers after the pooling. There may be none.
        self.dense = nn.Sequential(*layers)
        #: The name of `network` within the model that the files hold, which may have a decoder too.
        self._place = place
        self._pad_id = getattr(network.config, "pad_token_id", None) or 0
        self._modes = modules.modes
        #: How many tokens at the start of each text are left out of the pooling.
        self._unpooled_tokens = 0 if modules.pools_prompt else _prompt_length(files)
        self.feature_dim = self._measure_feature_dim(files)
        self._freeze(frozen_share)

    @only_reads_tensors
    def forward(self, ids: Tensor) -> Tensor:
        # If the network is sharded, all ranks must run it equally often.
        if ids.device.type != "cpu" or torch.compiler.is_compiling() or is_sharded(self):
            return self._pooled(ids)
        return self._pooled_in_groups(ids)

    def library_names(self) -> dict[str, str]:
        """For each module's name here, its name in the model that transformers loads."""
        ours = self.network.named_modules(prefix="network")
        theirs = self.network.named_modules(prefix=self._place)
        return {name: original for (name, _), (original, _) in zip(ours, theirs, strict=True)}

    def _pooled_in_groups(self, ids: Tensor) -> Tensor:
        """Run texts of like length together, so that little time is spent on padding."""
        lengths, order = (ids != PADDING).sum(1).clamp(min=1).sort(descending=True, stable=True)
        groups = []
        start = 0
        while start < len(ids):
            length = int(lengths[start])
            rows = order[start : start + max(TOKENS_PER_GROUP // length, 1)]
            # In half precision a CPU's fused attention is slow: its backward pass outlasts the rest of a step's.
            with sdpa_kernel(SDPBackend.MATH) if torch.is_autocast_enabled("cpu") else nullcontext():
                groups.append(self._pooled(ids[rows, :length]))
            start += len(rows)
        return torch.cat(groups)[order.argsort()]

    def _pooled(self, ids: Tensor) -> Tensor:
        is_token = ids != PADDING
        ids = ids.long().masked_fill(~is_token, self._pad_id)
        tokens_so_far = is_token.long().cumsum(1)
        # A text without any token attends to its padding, since some kernels of attention would give NaN.
        mask = is_token | (tokens_so_far[:, -1:] == 0)
        tokens = self.network(input_ids=ids, attention_mask=mask.long()).last_hidden_state
        is_pooled = is_token & (tokens_so_far > self._unpooled_tokens)
        return self.dense(torch.cat([pooled(tokens, is_pooled, mode) for mode in self._modes], 1))

    @torch.no_grad()
    def _measure_feature_dim(self, files: EncoderFiles) -> int:
        self.eval()
        try:
            features = self._pooled(torch.ones(1, 8, dtype=torch.long))
        except Exception as error:  # each kind of model misses its other inputs in its own way
            raise ValueError(
                f"{files.name} is a {type(self.network).__name__}, which gives no features for the tokens of a text "
                "alone. Choose a `text_encoder` such as BERT, T5 or a sentence-transformers model."
            ) from error
        self.train()
        return features.shape[1]

    def _freeze(self, share: float) -> None:
        """Freeze the token embeddings, and this share of the layers with all that comes before them."""
        self.network.get_input_embeddings().requires_grad_(False)
        lists = (module for module in self.network.modules() if isinstance(module, nn.ModuleList))
        layers = max(lists, key=len, default=nn.ModuleList())
        count = int(share * len(layers))
        if count == 0:
            return
        last_frozen = list(layers[count - 1].parameters())[-1]
        for parameter in self.network.parameters():  # the positions' embeddings come before the layers
            parameter.requires_grad_(False)
            if parameter is last_frozen:
                break


def _network(transformers: ModuleType, files: EncoderFiles) -> tuple[Any, str]:
    """The encoder, and its name within the network that the files hold."""
    config = transformers.AutoConfig.from_pretrained(files.folder, trust_remote_code=False)
    # AutoModel would give a T5 that was saved without its decoder a random one.
    lacks_decoder = any(name.endswith("T5EncoderModel") for name in config.architectures or ())
    auto = transformers.AutoModelForTextEncoding if lacks_decoder else transformers.AutoModel
    # Kernels from the hub are code. A configuration may name one as its attention, and CUDA gets others.
    load = partial(auto.from_pretrained, files.folder, trust_remote_code=False, use_kernels=False)
    try:
        network = load(attn_implementation="sdpa")
    except ValueError:  # the model has no fused attention. If the fault was another, it is raised again here
        network = load(attn_implementation="eager")
    encoder = network.get_encoder() if lacks_decoder or network.config.is_encoder_decoder else network
    place = next(name for name, module in network.named_modules() if module is encoder)
    return encoder.float(), place


def text_encoder_files(encoder: str, fingerprint: str | None = None) -> EncoderFiles:
    """Find a text encoder with its tokeniser, and download it if this machine lacks it."""
    require_extra("text", "transformers")
    files = encoder_files(encoder, fingerprint, is_for_text=True)
    if not has_vocabulary(files.folder):
        raise ValueError(
            f"{encoder} has no tokeniser, so it cannot be the `text_encoder`. Name a text model, or add its tokeniser "
            f"to {files.folder} with save_pretrained."
        )
    return files


def token_ids(files: EncoderFiles, texts: Sequence[str], most: int) -> list[list[int]]:
    """The tokens of each text, with the encoder's prompt in front. They are cut to `most`, and to what it takes."""
    tokenizer, limit = _tokenizer(files)
    prompted = [files.modules.prompt + text for text in texts]
    if not prompted:
        return []
    return tokenizer(prompted, truncation=True, max_length=min(most, limit))["input_ids"]


def padded(rows: Sequence[Sequence[int]]) -> Tensor:
    """The rows of token ids as one tensor (B, T), which is what `TextBackbone` takes."""
    length = max([1, *map(len, rows)])
    filled = [list(row) + [PADDING] * (length - len(row)) for row in rows]
    return torch.tensor(filled, dtype=torch.long).view(-1, length)


def _prompt_length(files: EncoderFiles) -> int:
    """The number of tokens in front of each text: the prompt's, and any that the tokeniser begins with."""
    tokenizer, _ = _tokenizer(files)
    (ids,) = token_ids(files, [""], most=10**6)
    has_closing_token = ids[-1] in tokenizer.all_special_ids
    return len(ids) - 1 if has_closing_token else len(ids)


@lru_cache(4)
def _tokenizer(files: EncoderFiles) -> tuple[Any, int]:
    """The encoder's tokeniser, and the most tokens that the encoder takes."""
    with _loading(files) as transformers:
        config = transformers.AutoConfig.from_pretrained(files.folder, trust_remote_code=False)
        tokenizer = transformers.AutoTokenizer.from_pretrained(files.folder, trust_remote_code=False)
    positions = getattr(config, "max_position_embeddings", None) or 0
    # RoBERTa and its like keep two of their positions for themselves.
    return tokenizer, min(tokenizer.model_max_length, positions - 2) if positions > 2 else tokenizer.model_max_length


@contextmanager
def _loading(files: EncoderFiles) -> Iterator[ModuleType]:
    """Yields transformers with its progress bars off. An error in loading is raised again as one line."""
    import transformers  # an optional extra, which is slow to import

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
