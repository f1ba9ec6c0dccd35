"""A street of real daemon processes and simulated Modbus devices, on loopback and a stepped clock."""
