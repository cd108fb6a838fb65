"""Marginals on Pyro, and the map from standard normal space and a design to physical inputs."""
