"""Text that comes from a package, and the losses of the pretrained models on it.

The glosses and their classes are those of WordNet 3.0 (Princeton University), as Debian's
`wordnet-base` installs it. The manual is the one that Python ships for `help()`.
"""

from __future__ import annotations

import os
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import jax
import numpy as np
import optax

from benchmarks import pretrained
from benchmarks.pretrained import Weights

WORDNET = Path(os.environ.get("WNSEARCHDIR", "/usr/share/wordnet"))
# The names and numbers of six of WordNet's lexicographer files for each part of speech.
CLASSES = {
    "noun": {
        "act": 4,
        "attribute": 7,
        "cognition": 9,
        "communication": 10,
        "group": 14,
        "state": 26,
    },
    "verb": {
        "change": 30,
        "communication": 32,
        "contact": 35,
        "motion": 38,
        "possession": 40,
        "social": 41,
    },
}
GLOSS_TOKENS = 16
# Cosines times this are the logits, as in the training of all-MiniLM-L6-v2.
COSINE_SCALE = 20


class Labelled(NamedTuple):
    tokens: np.ndarray
    labels: np.ndarray

    def rows(self, chosen: np.ndarray | slice) -> Labelled:
        return Labelled(self.tokens[chosen], self.labels[chosen])


def glosses(part: str) -> Labelled:
    """Return the definitions of nouns or verbs, shuffled, with as many from each class."""
    path = WORDNET / f"data.{part}"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Install `wordnet-base`, or set WNSEARCHDIR.")
    by_class: dict[int, list[str]] = {number: [] for number in CLASSES[part].values()}
    for line in path.read_text().splitlines():
        is_licence = line.startswith(" ")
        if not is_licence and (number := int(line.split()[1])) in by_class:
            definition = line.split("|")[1].split(";")[0]
            by_class[number].append(definition.strip())
    rng = np.random.default_rng(0)
    each = min(map(len, by_class.values()))
    texts = [str(text) for found in by_class.values() for text in rng.permutation(found)[:each]]
    labels = np.repeat(np.arange(len(by_class), dtype=np.int32), each)
    in_order = Labelled(pretrained.sentence_tokens(texts, GLOSS_TOKENS), labels)
    return in_order.rows(rng.permutation(len(labels)))


def anchors(weights: Weights, names: list[str]) -> jax.Array:
    """Return the embeddings of the classes' names, which serve as a fixed last layer."""
    return jax.jit(pretrained.embed)(weights, pretrained.sentence_tokens(names, GLOSS_TOKENS))


def class_logits(weights: Weights, anchors: jax.Array, tokens: jax.Array) -> jax.Array:
    return COSINE_SCALE * pretrained.embed(weights, tokens) @ anchors.T


def class_loss(weights: Weights, anchors: jax.Array, batch: Labelled) -> jax.Array:
    logits = class_logits(weights, anchors, batch.tokens)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels).mean()


def manual(length: int) -> np.ndarray:
    """Return Python's manual as distilgpt2's tokens, in shuffled rows of this length."""
    # Some topics repeat the paragraphs of others, which would then be held out in vain.
    paragraphs = (" ".join(part.split()) for text in topics.values() for part in text.split("\n\n"))
    text = "\n".join(dict.fromkeys(paragraphs))
    tokens = np.array(pretrained.tokenizer(pretrained.DISTILGPT2).encode(text).ids, np.int32)
    rows = tokens[: len(tokens) // length * length].reshape(-1, length)
    return np.random.default_rng(0).permutation(rows)


def next_token_loss(weights: Weights, tokens: jax.Array) -> jax.Array:
    logits = pretrained.next_token_logits(weights, tokens[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()
