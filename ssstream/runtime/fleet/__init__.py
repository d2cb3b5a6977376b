"""One scenario on many hosts. Ray carries orders and figures between them, and never a packet."""
