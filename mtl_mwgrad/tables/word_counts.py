"""Tf-idf: how much a text uses each of the words that are frequent in training."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

#: The scripts that put no spaces between words, as ranges for a regular expression: Thai, kana and Chinese signs.
UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
MOST_WORDS = 1000
#: A word that occurs in fewer texts than this is not counted.
FEWEST_TEXTS_WITH_A_WORD = 5
_WORD = re.compile(rf"[{UNSPACED}]|[^\W{UNSPACED}]+")


def frequent_words(texts: Sequence[str]) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """The words that most texts have, and their inverse document frequencies."""
    counts = Counter(word for text in texts for word in _counted(text))
    frequent = [word for word, count in counts.items() if count >= FEWEST_TEXTS_WITH_A_WORD]
    words = sorted(frequent, key=lambda word: (-counts[word], word))[:MOST_WORDS]
    rarities = [round(1 + math.log(len(texts) / counts[word]), 4) for word in words]
    return tuple(words), tuple(rarities)


def tf_idf(texts: Sequence[str], words: Sequence[str], rarities: Sequence[float]) -> np.ndarray:
    """(texts, words): (1 + log count) × rarity, with each row scaled to length 1."""
    weights = np.zeros((len(texts), len(words)), np.float32)
    if not words:
        return weights
    places = {word: place for place, word in enumerate(words)}
    for row, text in enumerate(texts):
        for word, count in _counted(text).items():
            place = places.get(word)
            if place is not None:
                weights[row, place] = (1 + math.log(count)) * rarities[place]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(min=1e-12)
    return weights


def _counted(text: str) -> Counter[str]:
    return Counter(_WORD.findall(text.casefold()))
