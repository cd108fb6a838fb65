_target_: bayes_tsm.problem.from_file.load_problem
path: ???
name: problem
