_target_: bayes_tsm.FORM
step: 0.001
