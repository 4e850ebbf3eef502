"""Two pretrained models from Hugging Face, as plain JAX functions of their published weights.

    python -m benchmarks.pretrained    # compares them with `transformers`, and needs it and PyTorch

all-MiniLM-L6-v2 (Sentence Transformers) and distilgpt2 (Hugging Face) are under Apache 2.0.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from benchmarks.helpers.report import header, main, row

MINILM, DISTILGPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
# Both models have these.
LAYERS, HEADS = 6, 12
# The files also hold these arrays, which the forward passes here do not read.
UNUSED = ("position_ids", "pooler.", ".attn.bias")

Weights = dict[str, jax.Array]


def weights(model: str) -> Weights:
    """Return a model's weights under their published names."""
    arrays = load_file(hf_hub_download(model, "model.safetensors"))
    wanted = [name for name in arrays if not any(part in name for part in UNUSED)]
    return {name: jnp.asarray(arrays[name]) for name in wanted}


def tokenizer(model: str) -> Tokenizer:
    return Tokenizer.from_file(hf_hub_download(model, "tokenizer.json"))


def sentence_tokens(sentences: list[str], length: int) -> np.ndarray:
    """Return MiniLM's tokens, with each sentence cut to `length` or padded with zeros."""
    encoder = tokenizer(MINILM)
    encoder.enable_truncation(length)
    encoder.enable_padding(length=length)
    return np.array([encoding.ids for encoding in encoder.encode_batch(sentences)], np.int32)


def layer_norm(w: Weights, name: str, x: jax.Array, epsilon: float) -> jax.Array:
    standard = jax.nn.standardize(x, epsilon=epsilon)
    return standard * w[f"{name}.weight"] + w[f"{name}.bias"]


def attention(query: jax.Array, key: jax.Array, value: jax.Array, **masks: Any) -> jax.Array:
    heads = [x.reshape(*x.shape[:2], HEADS, -1) for x in (query, key, value)]
    return jax.nn.dot_product_attention(*heads, **masks).reshape(query.shape)


def embed(w: Weights, tokens: jax.Array) -> jax.Array:
    """Return MiniLM's embedding of each sentence, of length 1."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ w[f"{name}.weight"].T + w[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        return layer_norm(w, f"{name}.LayerNorm", x, 1e-12)

    is_word = tokens != 0
    x = w["embeddings.word_embeddings.weight"][tokens]
    x += w["embeddings.position_embeddings.weight"][: tokens.shape[1]]
    x = norm("embeddings", x + w["embeddings.token_type_embeddings.weight"][0])
    for number in range(LAYERS):
        layer = f"encoder.layer.{number}"
        inputs = [dense(f"{layer}.attention.self.{part}", x) for part in ("query", "key", "value")]
        attended = attention(*inputs, mask=is_word[:, None, None, :])
        x += dense(f"{layer}.attention.output.dense", attended)
        x = norm(f"{layer}.attention.output", x)
        hidden = jax.nn.gelu(dense(f"{layer}.intermediate.dense", x), approximate=False)
        x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", hidden))
    total = jnp.sum(x, axis=1, where=is_word[..., None])
    return total / jnp.linalg.norm(total, axis=1, keepdims=True)


def next_token_logits(w: Weights, tokens: jax.Array) -> jax.Array:
    """Return distilgpt2's logits. Its table of embeddings is also its last matrix."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ w[f"{name}.weight"] + w[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        return layer_norm(w, name, x, 1e-5)

    table = w["transformer.wte.weight"]
    x = table[tokens] + w["transformer.wpe.weight"][: tokens.shape[1]]
    for number in range(LAYERS):
        layer = f"transformer.h.{number}"
        joined = dense(f"{layer}.attn.c_attn", norm(f"{layer}.ln_1", x))
        x += dense(f"{layer}.attn.c_proj", attention(*jnp.split(joined, 3, -1), is_causal=True))
        hidden = jax.nn.gelu(dense(f"{layer}.mlp.c_fc", norm(f"{layer}.ln_2", x)))
        x += dense(f"{layer}.mlp.c_proj", hidden)
    return norm("transformer.ln_f", x) @ table.T


def reference() -> None:
    """The largest difference from `transformers`, as a share of the largest output."""
    import torch
    import transformers

    sentences = ["A short one.", "Gradient-free optimization needs only the values of a loss."]
    torch.set_grad_enabled(False)

    encoder = transformers.AutoTokenizer.from_pretrained(MINILM)
    inputs = encoder(sentences, padding=True, return_tensors="pt")
    states = transformers.AutoModel.from_pretrained(MINILM)(**inputs).last_hidden_state
    pooled = torch.nn.functional.normalize((states * inputs.attention_mask[..., None]).sum(1))
    embeddings = embed(weights(MINILM), sentence_tokens(sentences, length=24))

    tokens = np.array([tokenizer(DISTILGPT2).encode(" ".join(sentences)).ids])
    theirs = transformers.AutoModelForCausalLM.from_pretrained(DISTILGPT2)(torch.tensor(tokens))
    logits = next_token_logits(weights(DISTILGPT2), tokens)

    header("Model", "Difference")
    for model, ours, truth in (MINILM, embeddings, pooled), (DISTILGPT2, logits, theirs.logits):
        row(model, f"{np.abs(ours - truth.numpy()).max() / np.abs(truth.numpy()).max():.0e}")


if __name__ == "__main__":
    main(__doc__, reference)
