"""What the axes of features mean, and which of their tokens are padding.

One batch's shape may fit two readings: a sequence may be as long as it is wide, and a mask may have the tokens' length
by chance. So each question is settled once for all batches, and the answer is stored with the model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn

from mtl_mwgrad.models import calling

#: Each question is about one source of features: the backbone, the trunk, or a task's entry in the trunk's dict.
BACKBONE = "backbone"
TRUNK = "trunk"
#: torch adds a float mask to the attention's logits. A token whose mask is below this gets no attention.
NO_ATTENTION = -100


@dataclass
class FeatureLayout:
    """What the batches so far have settled.

    Args:
        channels_first: For each source of sequences, whether they are (B, F, length) and not tokens (B, T, F).
        follows_mask: For each source of tokens, whether they are those that the inputs' padding mask describes.
        reads_every_mask: Whether torch's masks and masks in a tuple mark padding, as Hugging Face's masks in a dict
            always do. A model that was trained without heeding them would predict otherwise if it did.
    """

    channels_first: dict[str, bool] = field(default_factory=dict)
    follows_mask: dict[str, bool] = field(default_factory=dict)
    reads_every_mask: bool = True


def are_by_task(features: Any, task_names: Sequence[str]) -> bool:
    """Whether the features are a dict with an entry for each task."""
    return isinstance(features, Mapping) and all(name in features for name in task_names)


def entry_source(task_name: str) -> str:
    return f"entry {task_name}"


@dataclass
class FeatureReader:
    """Reads the features (m, B, ...) of one batch by the `layout`, and settles in it what is still open.

    Args:
        layout: The model's own, which is changed in place.
        feature_dim: F.
        task_names: The names of all tasks.
        is_training: Training may revise the layout. Otherwise a batch that contradicts it is refused.
        inputs: The batch's inputs, among which may be a padding mask.
        network_in_front: Gives the network that takes the inputs. Its arguments name the items of a tuple.
    """

    layout: FeatureLayout
    feature_dim: int
    task_names: Sequence[str]
    is_training: bool
    inputs: Any
    network_in_front: Callable[[], nn.Module]

    def for_entries(self) -> "FeatureReader":
        """The reader of features by task. With a decoder an entry may be either side's tokens, so no mask counts."""
        return replace(self, inputs=None) if self._has_decoder(self._named_inputs()) else self

    def with_padding_zeroed(self, features: Any) -> Any:
        """What the trunks returned, with zeros in place of the padded tokens."""
        if not are_by_task(features, self.task_names):
            return self._zeroed(TRUNK, features)
        if self._has_decoder(self._named_inputs()):
            return features
        zeroed: dict[int, Any] = {}  # a tensor that several tasks share must stay one tensor
        for name, entry in features.items():
            if id(entry) not in zeroed:
                zeroed[id(entry)] = self._zeroed(entry_source(name), entry)
        return {name: zeroed[id(entry)] for name, entry in features.items()}

    def has_channels_first(self, source: str, features: Any) -> bool:
        """Whether the features are sequences (m, B, F, length). Square ones are tokens, unless settled otherwise."""
        if not isinstance(features, Tensor) or features.ndim != 4:
            return False
        fits_channels_first = features.shape[2] == self.feature_dim
        fits_tokens = features.shape[3] == self.feature_dim
        settled = self.layout.channels_first.get(source)
        if settled is not None and (fits_channels_first if settled else fits_tokens):
            return settled
        if not (fits_channels_first or fits_tokens):
            return False  # the head will say what is wrong
        found = not fits_tokens
        if settled is not None and not self.is_training:
            layouts = {False: "(batch, tokens, features)", True: "(batch, features, length)"}
            raise ValueError(
                f"The model has read its features as {layouts[settled]}, and this batch's are {layouts[found]}. Let "
                "the trunk always return (batch, tokens, features), and train again."
            )
        if self.is_training or not (fits_channels_first and fits_tokens):
            self.layout.channels_first[source] = found
        return found

    def padding(self, source: str, features: Any) -> Tensor | None:
        """Which tokens (B, T) are padding, if the features are tokens (m, B, T, F) and the inputs have their mask."""
        if not isinstance(features, Tensor) or features.ndim != 4 or features.shape[3] != self.feature_dim:
            return None
        if self.has_channels_first(source, features):
            return None
        return self.padding_of_tokens(source, features.shape[1:3])

    def padding_of_tokens(self, source: str, batch_and_tokens: tuple[int, ...]) -> Tensor | None:
        """Which of (B, T) tokens are padding. A mask that once had another length than the tokens is never theirs."""
        follows_mask = self.layout.follows_mask.get(source)
        if follows_mask is False:
            return None
        padding = self._marked_padding()
        if padding is None:
            return None
        fits = bool(padding.shape == batch_and_tokens)
        if follows_mask and not fits and not self.is_training:
            raise ValueError(
                f"The model was trained on tokens that match the padding mask, and this batch has a mask of shape "
                f"{tuple(padding.shape)} for tokens {tuple(batch_and_tokens)}. Cut the inputs and their mask to the "
                "length that the network takes."
            )
        if self.is_training or not fits:
            self.layout.follows_mask[source] = fits
        return padding if fits else None

    def _zeroed(self, source: str, features: Any) -> Any:
        padding = self.padding(source, features)
        return features if padding is None else features.masked_fill(padding[..., None], 0)

    def _named_inputs(self) -> Mapping[Any, Any]:
        """The inputs by the names of the arguments that they fill. A lone tensor has no name."""
        if isinstance(self.inputs, Mapping):
            return self.inputs
        if self.layout.reads_every_mask and isinstance(self.inputs, tuple | list):
            return calling.by_argument(self.network_in_front(), self.inputs)
        return {}

    def _has_decoder(self, inputs: Mapping[Any, Any]) -> bool:
        if self.layout.reads_every_mask and "tgt" in inputs:
            return True
        return any(str(name).startswith("decoder_") for name in inputs)

    def _marked_padding(self) -> Tensor | None:
        """The padding (B, T) that a mask among the inputs marks. With a decoder, only the decoder's mask counts."""
        inputs = self._named_inputs()
        has_decoder = self._has_decoder(inputs)
        # Hugging Face's masks mark the real tokens.
        mask = inputs.get("decoder_attention_mask" if has_decoder else "attention_mask")
        if isinstance(mask, Tensor) and mask.ndim == 2:
            return ~mask.bool()
        if not self.layout.reads_every_mask:
            return None
        # torch's masks mark the padding.
        names = ["tgt_key_padding_mask"] if has_decoder else ["src_key_padding_mask", "key_padding_mask"]
        for name in names:
            mask = inputs.get(name)
            if isinstance(mask, Tensor) and mask.ndim == 2:
                return mask < NO_ATTENTION if mask.is_floating_point() else mask.bool()
        return None
