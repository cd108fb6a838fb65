_target_: bayes_tsm.SubsetSimulation
samples: 10000
