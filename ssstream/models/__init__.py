"""Traffic models. They know no clock, socket or file."""
