"""Read what a Python objective returns."""

import math
from typing import Any

import numpy as np


def read_value(value: Any) -> float:
    """Return an objective's value as a float. None is NaN, and an array of size 1 is a scalar."""
    if value is None or np.ma.is_masked(value):
        return math.nan
    if isinstance(value, list | tuple) and len(value) == 1:
        return read_value(value[0])
    several = isinstance(value, list | tuple) or math.prod(getattr(value, "shape", ())) != 1
    item = value.item() if hasattr(value, "item") and not several else value
    if several or isinstance(item, complex):
        found = (
            f"a {type(value).__name__} of length {len(value)}" if several else "a complex number"
        )
        raise ValueError(
            f"The objective must return one real number (a scalar); got {found}. Reduce it with a "
            "sum, a mean or `.real`. To tell the values of several points, use `tell_all`."
        )
    if not hasattr(item, "__float__"):
        raise TypeError(
            f"The objective must return one real number, or None if it failed; got {value!r}."
        )
    return float(item)
