"""`Optimizer`, `minimize` and `scipy_method`, for objectives that Python calls."""
