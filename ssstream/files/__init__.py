"""Reading and writing captures and traces."""
