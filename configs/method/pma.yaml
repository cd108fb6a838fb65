_target_: bayes_tsm.PMA
starts: 1
step: 0.001
max_iterations: 50
