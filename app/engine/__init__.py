"""The allocation rules, written once over a batch of trials and free of I/O.

Array shapes use these letters, and the trial is always the last axis:

    B  trials in the batch (1 in a live trial)      t  arms
    k  covariates                                   v  covariate columns
    h  visits                                       n  patients
"""
