_target_: bayes_tsm.cli.executors.threads
workers: 4
