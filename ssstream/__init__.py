"""Self-similar network traffic, with the load and Hurst parameter measured as it leaves."""
