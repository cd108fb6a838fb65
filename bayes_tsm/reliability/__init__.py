"""Estimators of reliability indices and quantiles, on any function: a true model or a surrogate."""
