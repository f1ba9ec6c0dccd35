"""Joining a street and changing its terms: signed papers that the daemons hand round."""
