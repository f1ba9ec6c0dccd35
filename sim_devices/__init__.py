"""Simulated meters and inverters: Modbus servers over a physical model of one house."""
