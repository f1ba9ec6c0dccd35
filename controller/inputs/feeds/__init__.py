"""Price and PV services: what to ask them and how to read their replies. Nothing here uses the network."""
