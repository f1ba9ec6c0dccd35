"""Limits on PV that lapse by themselves. Imported only where a home curtails, or has a limit to undo."""
