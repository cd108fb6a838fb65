_target_: bayes_tsm.SingleLoop
starts: 1
step: 0.001
max_iterations: 200
