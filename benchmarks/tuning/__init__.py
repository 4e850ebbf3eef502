"""The tools that fit and check the constants of `auto`."""
