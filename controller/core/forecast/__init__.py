"""Load, PV and prices ahead."""
