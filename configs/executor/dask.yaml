_target_: bayes_tsm.cli.executors.dask
workers: 4
# A scheduler, as tcp://host:8786; null starts a pool on this machine.
address: null
timeout: 30
