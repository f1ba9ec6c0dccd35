"""`make at-meter`: what steering does at the meter, for every make."""
