_target_: bayes_tsm.DoubleLoop
samples: 65536
starts: 32
