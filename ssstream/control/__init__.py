"""Holding a model at the load asked for."""
