"""Steps that group pixels into objects and describe them."""
