"""Steps that turn a map into an answer: scores, areas, polygons and pictures."""
