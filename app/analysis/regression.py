"""The regression is in `app.inference`."""

from app.inference.regression import Regression

__all__ = ["Regression"]
