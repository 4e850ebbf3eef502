"""The interface of a method, its points and space, the guarded step, and the result."""
