defaults:
  - _self_
  - problem: ???
  - method: adaptive
  - acquisition: null
  - surrogate: null
  - executor: null
  - verify: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
progress: true
# auto: journal.jsonl in the run's folder. A path resumes or reuses that journal; null keeps none.
journal: auto
# A CSV table of inputs and responses that seeds surrogate 1.
earlier_runs: null
# A finished result.json to verify or report on, instead of solving.
result: null
# The calls that the paper spent on surrogate 1; each of its problems sets this.
paper_samples: 128

hydra:
  job:
    name: bayes-tsm
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  help:
    template: |
      bayes-tsm: find the cheapest design whose failure probabilities meet their targets.

        bayes-tsm problem=bracket                        a benchmark
        bayes-tsm problem=beam.py verify=monte_carlo     the Problem called `problem` in your own file, checked
        bayes-tsm problem=beam.py journal=<its journal>  resume a run
        bayes-tsm -m problem=axle,sine seed=1,2 hydra/launcher=joblib

      $APP_CONFIG_GROUPS
      Add --cfg job to see every setting.
      Exit codes: 0 converged, 1 not converged or not confirmed, 2 bad input, 3 the model failed.
