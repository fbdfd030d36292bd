_target_: jointpp.datasets.nafld
response: hdl  # or a list, such as [hdl,chol,sbp]
terminal: false  # true adds the deaths
