"""`make at-meter`: what steering does at the meter, for every make.

Each budget is 720 writes a day, pro rata, and 20 at once. The `measured` streets run only when the UCI file is
among the third-party samples.
"""
