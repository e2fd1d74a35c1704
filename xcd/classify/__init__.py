"""Steps and estimators that decide each pixel's class."""
