# @package _global_
problem:
  _target_: bayes_tsm.benchmarks.load
  name: side_impact_9987_pubic45
paper_samples: 256
