"""Price and PV services: what to ask them, how to read their replies, and the client that asks."""
