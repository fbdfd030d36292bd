_target_: jointpp.experiments.paper.table2
replicates: 300
rate: [10, 30]
subjects: [50, 100, 200, 400]
alpha: 0.75
knots: 5
