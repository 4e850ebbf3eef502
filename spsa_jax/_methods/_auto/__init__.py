"""`auto`, which searches by a model and by ranks."""
