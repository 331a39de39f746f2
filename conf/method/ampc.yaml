name: ampc
degree: ${oc.select:example.ampc_degree,2}
tolerance: ${oc.select:example.ampc_tolerance,1e-3}
radius: 0.2
correction_degree: null # the same as degree
surrogate: null # an earlier run's surrogate.pt
