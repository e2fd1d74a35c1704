"""Steps that turn two dates into one image of their difference."""
