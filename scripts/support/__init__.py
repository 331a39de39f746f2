"""What the benchmarks and studies share. A script puts scripts/ on `sys.path`, and then imports from `support`."""
