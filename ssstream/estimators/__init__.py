"""Estimators of the Hurst parameter. None of them is ever told the target."""
