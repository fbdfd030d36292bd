_target_: jointpp.experiments.paper.table1
replicates: 300
rate: [10, 30]
subjects: [50, 100, 200]
alpha: 0.75
knots: 5  # or exact, for the four functions that span the true curves
