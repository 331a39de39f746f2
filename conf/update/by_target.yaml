# Your own class. update._target_=module.Class chooses this, and update.KEY=VALUE then gives its arguments.
_target_: ???
