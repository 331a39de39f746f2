defaults:
  - _self_
  - example: example1
  - method: ampc
  - update: regularizing
  - launcher: null
  - experiment: null

seed: 0
repeats: 1 # runs on the same data, with seeds seed, seed + 1, ...
share_surrogate: false # repeats reuse the first one's prior surrogate, and each is charged its solves
ensemble_size: ${oc.select:example.ensemble_size,100}
device: auto # auto, cpu, cuda or cuda:N
algebra_device: null # cpu keeps the ensemble's small algebra there, and only the model on the GPU
dtype: float64
threads: 1 # torch threads a job
max_failed_fraction: 0.5
checkpoint: false # save every solve, so that a run into the same folder resumes
figures: true
check: false # make one solve at the prior's centre, draw it against the data, and stop
prior_draws: auto # further solves of check, at draws from the prior; auto makes 20 if they are quick
from_result: null # an earlier run's folder, from whose fit the forecast and the candidates are worked out
problem: null # your own, in place of an example: torch-eki problem.yaml

hydra:
  job:
    name: torch-eki
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${eki.token:}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${eki.token:}_sweep
    subdir: ${eki.job_folder:${eki.job_name:${hydra.job.num},${hydra.sweep.dir},${hydra.overrides.task}},${hydra.sweep.dir}}
  callbacks:
    announcement:
      _target_: torch_eki.app.running.launching.Announcement
  job_logging:
    formatters:
      simple:
        format: "%(message)s"
    loggers:
      matplotlib:
        level: WARNING
  help:
    template: |
      Ensemble Kalman inversion with adaptive surrogates.

        torch-eki [key=value ...]               run an example of the paper
        torch-eki PROBLEM.yaml [key=value ...]  run your own model and data
        torch-eki CASE.pst [key=value ...]      run a PEST control file as it stands
        torch-eki check PROBLEM.yaml            try them before a long run
        torch-eki -m method=direct,ampc ...     sweep over the values
        torch-eki report FOLDER                 write a sweep's tables and figures

      Groups, chosen as group=option:

      $APP_CONFIG_GROUPS
      Settings, changed as key=value or method.degree=3:

      $CONFIG
