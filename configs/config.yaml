defaults:
  - _self_
  - problem: ???
  - method: adaptive
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
progress: true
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

        bayes-tsm problem=bracket                   a benchmark
        bayes-tsm problem=beam.py seed=1            the Problem called `problem` in your own file
        bayes-tsm problem=axle method=dual_surrogate method.samples=64

      $APP_CONFIG_GROUPS
      Add --cfg job to see every setting. Exit codes: 0 converged, 1 not converged, 2 bad input, 3 model failed.
