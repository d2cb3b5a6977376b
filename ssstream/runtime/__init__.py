"""Scenarios and what runs them: engine, metrics, control API and fleet."""
