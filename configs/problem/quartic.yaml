# @package _global_
problem:
  _target_: bayes_tsm.benchmarks.load
  name: quartic
paper_samples: {g1: 32, g2: 128, g3: 64}
