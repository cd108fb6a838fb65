# @package _global_
problem:
  _target_: bayes_tsm.benchmarks.load
  name: column
