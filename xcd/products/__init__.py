"""What a sensor's files mean: a table and a small reader for each product."""
