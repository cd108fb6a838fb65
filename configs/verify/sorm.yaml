_target_: bayes_tsm.SORM
step: 0.001
formula: breitung
