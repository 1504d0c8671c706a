"""What the axes of a trunk's features mean. One batch's shape may fit two readings, so each is settled for all."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

#: torch adds a float mask to the attention's logits. Below minus this, a token gets no attention.
LARGEST_BIAS = 100


@dataclass
class FeatureLayout:
    """Each question is about one source of features: a task's own entry, the trunk or the backbone.

    Args:
        channels_first: Per source of sequences, whether they are (B, F, length) and not tokens (B, T, F).
        follows_mask: Per source of tokens, whether they are those that the inputs' padding mask describes.
        reads_every_mask: False if only `attention_mask` and `decoder_attention_mask` in a mapping mark padding.
    """

    channels_first: dict[str, bool] = field(default_factory=dict)
    follows_mask: dict[str, bool] = field(default_factory=dict)
    reads_every_mask: bool = True

    def has_channels_first(self, source: str, shape: tuple[int, ...], feature_dim: int, is_training: bool) -> bool:
        """`shape` is that of one example's sequence. A square one is taken for tokens until a batch shows otherwise."""
        settled = self.channels_first.get(source)
        if settled is not None and shape[0 if settled else 1] == feature_dim:
            return settled
        if feature_dim not in shape:
            return False  # the head says what is wrong
        found = shape[1] != feature_dim
        if settled is not None and not is_training:
            layouts = ["(batch, tokens, features)", "(batch, features, length)"]
            raise ValueError(
                f"The model has read its features as {layouts[settled]}, and this batch's are {layouts[found]}. Let "
                "the trunk always return (batch, tokens, features), and train again."
            )
        if is_training or shape[0] != shape[1]:
            self.channels_first[source] = found
        return found

    def padding(self, source: str, inputs: Any, batch_and_tokens: tuple[int, ...], is_training: bool) -> Tensor | None:
        """Which tokens (B, T) are padding. A mask that once had another length than the tokens is never theirs."""
        if self.follows_mask.get(source) is False or (padding := self._marked(inputs)) is None:
            return None
        fits = padding.shape == batch_and_tokens
        if is_training or (not fits and source not in self.follows_mask):
            self.follows_mask[source] = bool(fits)
        elif not fits:
            raise ValueError(
                f"The model was trained on tokens that match the padding mask, and this batch has a mask of shape "
                f"{tuple(padding.shape)} for tokens {tuple(batch_and_tokens)}. Cut the inputs and their mask to the "
                "length that the network takes."
            )
        return padding if fits else None

    def has_decoder(self, inputs: Any) -> bool:
        if not isinstance(inputs, Mapping):
            return False
        return any(str(key).startswith("decoder_") for key in inputs) or (self.reads_every_mask and "tgt" in inputs)

    def _marked(self, inputs: Any) -> Tensor | None:
        """With a decoder, the tokens are its. Hugging Face's masks mark the real tokens, and torch's the padding."""
        if not isinstance(inputs, Mapping):
            return None
        has_decoder = self.has_decoder(inputs)
        of_real = inputs.get("decoder_attention_mask" if has_decoder else "attention_mask")
        if isinstance(of_real, Tensor) and of_real.ndim == 2:
            return ~of_real.bool()
        names = ["tgt_key_padding_mask"] if has_decoder else ["src_key_padding_mask", "key_padding_mask"]
        for name in names if self.reads_every_mask else ():
            if isinstance(mask := inputs.get(name), Tensor) and mask.ndim == 2:
                return mask < -LARGEST_BIAS if mask.is_floating_point() else mask.bool()
        return None
