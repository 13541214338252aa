"""A design study: from pilot data and a draft protocol to a recommended rule for each site.

`plan.prepare` checks the inputs, `run.run` computes, and `report` writes the result up.
"""
