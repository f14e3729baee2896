"""Oil-immersed transformers: hot spot and loss of life."""
