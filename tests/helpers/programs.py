"""What a compiled program holds."""

import jax


def precisions(function, *args):
    """Return the precision of each product in the program that a GPU would get."""
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    return {
        next((name for name in ("HIGHEST", "HIGH") if name in line), "DEFAULT") for line in products
    }
