"""Steps that describe each pixel by its surroundings."""
