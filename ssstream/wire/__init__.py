"""Sending and receiving on Linux: the pacer, its sockets and the receiver."""
