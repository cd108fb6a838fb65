_target_: bayes_tsm.Deterministic
starts: 1
step: 0.001
max_iterations: 50
