_target_: bayes_tsm.RIA
starts: 1
step: 0.001
max_iterations: 50
