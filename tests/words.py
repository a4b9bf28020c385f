"""Made-up texts, and their BM25 scores worked out the slow way."""

import math
from collections import Counter

import numpy as np


def texts(count, seed=0, longest=30, vocabulary=3000):
    """A few words are in most texts, and most words in few. Some texts are empty."""
    random = np.random.default_rng(seed)
    sizes = random.integers(0, longest, count)
    numbers = (vocabulary ** random.random(sizes.sum())).astype(int)
    return [" ".join(f"w{n}" for n in some) for some in np.split(numbers, sizes.cumsum()[:-1])]


def bm25_distances(stored, queries):
    """Minus each query's score for each id of `stored`, a dict of id to text; inf for no hit."""
    counts = {id: Counter(text.split()) for id, text in stored.items()}
    mean_length = sum(words.total() for words in counts.values()) / max(len(counts), 1)
    holders = {}
    for id, words in counts.items():
        for word in words:
            holders.setdefault(word, []).append(id)
    scores = np.zeros((len(queries), max(stored, default=0) + 1))
    lengths = {id: words.total() for id, words in counts.items()}
    for number, query in enumerate(queries):
        for word in query.split():
            ids = holders.get(word, [])
            rarity = math.log(1 + (len(stored) - len(ids) + 0.5) / (len(ids) + 0.5))
            times = np.array([counts[id][word] for id in ids])
            relative = np.array([lengths[id] / mean_length for id in ids])
            scores[number, ids] += rarity * times / (times + 1.2 * (0.25 + 0.75 * relative))
    return np.where(scores > 0, -scores, np.inf)
