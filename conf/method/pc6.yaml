defaults:
  - pc
  - _self_

degree: 6
