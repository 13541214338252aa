# Settings for: equipoise design parkinson.json parkinson-pilot.csv --settings parkinson-design.yaml
title: Complex care in Parkinson's disease, from a synthetic pilot
other_columns: [gender, age, moca]
loss_budget_percent: 2
replicates: 20000
seed: 1
