"""The logic that a register map alone cannot express, one make to a module. Each exports `DEVICE`."""
