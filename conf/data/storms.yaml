_target_: jointpp.datasets.storms
