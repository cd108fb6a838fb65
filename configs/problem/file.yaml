_target_: bayes_tsm.cli.from_file.load_problem
path: ???
name: problem
