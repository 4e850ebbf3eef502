"""`spsa`, `estimate_gradient` and `value_and_grad`: one step in the user's loop."""
