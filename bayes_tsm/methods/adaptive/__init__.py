"""The threshold shift method with sloped thresholds, active learning and a Bayesian stopping rule."""
