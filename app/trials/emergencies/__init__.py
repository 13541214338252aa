"""Whom to call, finding a patient at any site, and the plan for an outage."""
