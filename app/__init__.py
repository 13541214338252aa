"""Equipoise: adaptive randomization for live clinical trials."""

__version__ = "0.5.0"
