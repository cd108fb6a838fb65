# @package _global_
problem:
  _target_: bayes_tsm.benchmarks.load
  name: bracket
paper_samples: {yielding: 128, buckling: 64}
