_target_: jointpp.datasets.pbc
