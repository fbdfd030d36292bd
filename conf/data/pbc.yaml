_target_: jointpp.datasets.pbc
response: bili  # or a list, such as [bili,albumin]
terminal: false  # true adds the deaths and transplants
