"""The paper: exploration, gains, estimators, descent, averaging and the guarded step."""
