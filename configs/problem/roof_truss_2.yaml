# @package _global_
problem:
  _target_: bayes_tsm.benchmarks.load
  name: roof_truss_2
paper_samples: 164
