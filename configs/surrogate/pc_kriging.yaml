# @package method
surrogate:
  _target_: bayes_tsm.PCKriging.fit
  _partial_: true
