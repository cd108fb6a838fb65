_target_: bayes_tsm.MonteCarlo
samples: 1000000
