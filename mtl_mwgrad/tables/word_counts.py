"""Tf-idf: how much a text uses each of the words that are frequent in training."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

#: The scripts that put no spaces between words, as ranges for a regular expression: Thai, kana and Chinese signs.
UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
MOST_WORDS, FEWEST_TEXTS_WITH_A_WORD = 1000, 5
_WORD = re.compile(rf"[{UNSPACED}]|[^\W{UNSPACED}]+")


def frequent_words(texts: Sequence[str]) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """The words that most texts have, and their inverse document frequencies."""
    counts = Counter(word for text in texts for word in _counted(text))
    kept = [(word, count) for word, count in counts.items() if count >= FEWEST_TEXTS_WITH_A_WORD]
    kept = sorted(kept, key=lambda pair: (-pair[1], pair[0]))[:MOST_WORDS]
    return tuple(word for word, _ in kept), tuple(round(1 + math.log(len(texts) / count), 4) for _, count in kept)


def tf_idf(texts: Sequence[str], words: Sequence[str], rarities: Sequence[float]) -> np.ndarray:
    """(texts, words): (1 + log count) × rarity, with each row scaled to length 1."""
    places, weights = {word: place for place, word in enumerate(words)}, np.zeros((len(texts), len(words)), np.float32)
    for row, text in enumerate(texts if words else ()):
        for word, count in _counted(text).items():
            if (place := places.get(word)) is not None:
                weights[row, place] = (1 + math.log(count)) * rarities[place]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(min=1e-12)
    return weights


def _counted(text: str) -> Counter[str]:
    return Counter(_WORD.findall(text.casefold()))
