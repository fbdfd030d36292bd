_target_: jointpp.experiments.longitudinal.forecasts
replicates: 100
rate: [10, 30]
subjects: 200
history_until: 0.4
