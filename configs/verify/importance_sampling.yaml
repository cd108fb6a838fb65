_target_: bayes_tsm.ImportanceSampling
samples: 50000
