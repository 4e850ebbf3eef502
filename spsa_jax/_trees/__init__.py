"""Pytrees of arrays: small operations, flat and low-rank forms, and how the user wrote one."""
