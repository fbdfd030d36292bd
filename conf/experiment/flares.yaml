_target_: jointpp.experiments.flares.flares
replicates: 200
scenario: [none, brief, arms, skewed, long, very long, missed]
curves: false  # random levels, or four components and a rate that follows the response
subjects: 400
