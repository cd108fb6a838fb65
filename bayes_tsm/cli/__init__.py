"""The commands `bayes-tsm` and `bayes-tsm-gather`."""
