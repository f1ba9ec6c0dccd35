"""What users bring: configuration, cases, price and PV feeds, meter files."""
