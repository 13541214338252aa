"""Estimates, re-randomization, balance, loss and bias: data in, results out."""
