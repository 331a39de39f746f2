name: pc
degree: ${oc.select:example.pc_degree,2}
surrogate: null # an earlier run's surrogate.pt
