# @package method
criterion: variance_reduction
