# @package _global_
problem:
  _target_: bayes_tsm.benchmarks.load
  name: sine
paper_samples: {g1: 32, g2: 10}
