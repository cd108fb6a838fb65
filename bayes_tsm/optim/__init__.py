"""Constrained Torch optimizers for batches of small problems. Nothing here knows of reliability."""
