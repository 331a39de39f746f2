"""The `torch-eki` command. Its modules are not part of the public Python interface."""
