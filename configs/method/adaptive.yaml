_target_: bayes_tsm.AdaptiveTSM
max_calls: null
tolerance: 0.03
cost_tolerance: 0.005
batch_size: 1
criterion: variance_reduction
surrogate: averaged
