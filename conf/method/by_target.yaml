# Your own class. method._target_=module.Class chooses this, and method.KEY=VALUE then gives its arguments.
_target_: ???
