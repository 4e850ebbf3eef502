"""`minimize`, `Optimizer` and `scipy_method`: points that Python evaluates."""
