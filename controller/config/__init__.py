"""The home file, the street file and cases."""
