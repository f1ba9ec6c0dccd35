"""The status page, the JSON routes and the metrics, and the words and figures that they show."""
