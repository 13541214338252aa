"""The arithmetic of comparing arms, over a batch of trials and with no I/O.

The analysis of a live trial and the power of a simulated one both come from `leading.compare`.
"""
