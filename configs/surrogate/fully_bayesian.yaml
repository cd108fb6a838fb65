# @package method
surrogate: fully_bayesian
