"""Offline answers: analyze a trace, fit a model, size a buffer, validate the models."""
