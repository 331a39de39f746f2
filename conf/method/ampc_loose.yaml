defaults:
  - ampc
  - _self_

tolerance: 1e-2
